"""Time and memory to read DAPO-Math-17k with each row repeated, as it is published.

    python benchmarks/data.py DAPO.parquet

The file that is given holds each row once. The copies are one row group without dictionary encoding, the hardest form
for memory. Each reading is a `dgpo data` process of its own, imports included.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

REPEAT = """
import sys, pyarrow as pa, pyarrow.parquet as pq
table = pa.concat_tables([pq.read_table(sys.argv[1])] * int(sys.argv[3]))
pq.write_table(table, sys.argv[2], row_group_size=len(table), use_dictionary=False)
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("source", type=Path)
    source, last = parser.parse_args().source, None
    with tempfile.TemporaryDirectory() as folder:
        for times in (10, 100):
            path = Path(folder, "repeated.parquet")
            subprocess.run([sys.executable, "-c", REPEAT, source, path, str(times)], check=True)
            start = time.perf_counter()
            with subprocess.Popen(
                [sys.executable, "-m", "megatron_dgpo", "data", path, "--json"], stdout=subprocess.PIPE
            ) as child:
                summary, usage = json.load(child.stdout), os.wait4(child.pid, 0)[2]
            seconds = time.perf_counter() - start
            growth = f", {seconds / last:.1f} times as long" if last else ""
            counts = f"{summary['rows']} rows, {summary['unique']} problems"
            print(f"{counts}: {seconds:.1f} s{growth}, {usage.ru_maxrss / 1024:.0f} MiB")
            last = seconds


if __name__ == "__main__":
    main()
