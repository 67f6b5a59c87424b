import os
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest
from support.needs import missing


class Cluster:
    def __init__(self, folder, pid):
        self.folder, self.pid = folder, pid

    def run(self, *command, cwd="/", check=True, **variables):
        inside = ["nsenter", f"--target={self.pid}", "--net", "--mount", "--pid", f"--wd={cwd}"]
        environment = os.environ | {"SLURM_CONF": f"{self.folder}/slurm.conf", "DGPO_RANKS_PER_NODE": "1"} | variables
        environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
        result = subprocess.run(
            [*inside, *map(str, command)], env=environment, capture_output=True, text=True, timeout=600
        )
        assert result.returncode == 0 or not check, result.stderr
        return result.stdout.strip()

    def job(self, number):
        words = self.run("scontrol", "show", "job", number).split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def wait(self, condition, log, seconds=600):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, log.read_text() if log.exists() else f"no {log}"
            time.sleep(0.5)


@pytest.fixture(scope="package")
def cluster():
    tools = ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter")
    if absent := [tool for tool in tools if not shutil.which(tool, path=os.environ["PATH"] + ":/usr/sbin")]:
        missing(f"{', '.join(absent)} not installed: apt-get install slurmctld slurmd slurm-client munge iproute2")
    if os.geteuid() or find_spec("vllm") is None:
        missing("the Slurm tests need root, to make namespaces, and vLLM")
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:  # a socket's path must be short
        script = Path(__file__).with_name("cluster.sh")
        namespaces = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
        with subprocess.Popen([*namespaces, "bash", script, folder], stdout=log, stderr=log) as daemons:
            try:
                made = Cluster(folder, None)
                made.wait(Path(folder, "slurmctld.pid").exists, Path(log.name), 30)
                made.pid = psutil.Process(daemons.pid).children()[0].pid
                made.wait(lambda: made.run("sinfo", "-ho", "%D %T", check=False) == "2 idle", Path(log.name), 90)
                yield made
            finally:
                daemons.kill()
