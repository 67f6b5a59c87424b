"""What grows with the ranks: processor seconds for each rank, and rank 0's open files, on a tiny model at TP4 x PP2.

    python benchmarks/ranks.py [--release CHECKOUT] [--ranks 16 64 128]

Every rank has one response a step. Start-up is all that comes before the first step's end, less one later step. A
figure that stays level grows linearly over the whole job.
"""

import argparse
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from small_job import HERE, start, write_job

JOB = "rollout.max_response_tokens=8", "train.steps=99", "checkpoint.every=99", "parallel={tensor: 4, pipeline: 2}"


def measure(config: Path, run: Path, ranks: int, checkout: Path) -> list[float]:
    sizes = f"parallel.data={ranks // 8}", f"train.prompts_per_step={ranks // 4}"
    job, metrics, marks = start(config, run, *JOB, *sizes, checkout=checkout), run / "metrics.jsonl", []
    for step in (1, 3):
        while not metrics.exists() or metrics.read_text().count("\n") < step:
            assert job.poll() is None
            time.sleep(0.05)
        processes = psutil.Process(job.pid).children(recursive=True)
        marks.append(sum(sum(process.cpu_times()[:2]) for process in processes) / ranks)
    files = max(process.num_fds() for process in processes)
    for process in (job, *processes):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    job.wait()
    step_seconds = (marks[1] - marks[0]) / 2
    return [marks[0] - step_seconds, step_seconds, files]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--ranks", type=int, nargs="+", default=[16, 64, 128])
    args = parser.parse_args()
    print("| code | ranks | start-up | a step | open files |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        reward = "import zlib\ndef score(p, response, a): return zlib.crc32(response.encode())"
        config = write_job(Path(name), reward, hidden_size=64, intermediate_size=96, num_key_value_heads=4)
        for code, checkout in ({"now": HERE} | ({"released": args.release} if args.release else {})).items():
            for ranks in args.ranks:
                begin, step, files = measure(config, Path(name, f"{code}-{ranks}"), ranks, checkout)
                print(f"| {code} | {ranks} | {begin:.2f} | {step:.3f} | {files} |", flush=True)


if __name__ == "__main__":
    main()
