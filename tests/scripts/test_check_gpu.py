"""tools/check_gpu.sh: its runner on small commands of our own, its list of checks, and its errors."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from gpu_check import SetupError, wheels
from gpu_check.checks import SPEED, TESTS, Check
from gpu_check.results import Outcome, Results
from gpu_check.running import Runner
from support import ROOT

SCRIPT = ROOT / "tools/check_gpu.sh"
HERE = {"PATH": f"{Path(sys.executable).parent}:{os.defpath}", "CUDA_VISIBLE_DEVICES": ""}


def python(name, code, **options):
    return Check(name, "", ["-c", code], **options)


def run(folder, checks, seconds=120, jobs=2, on_cpus=False, used=0):
    results = Results(folder / "out", "tests", checks, "title")
    variables = os.environ | {"PYTHONUNBUFFERED": "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    asyncio.run(Runner(results, variables, folder, on_cpus, seconds, time.monotonic() - used).run_all(checks, jobs))
    return results


def assert_ends(pid):
    deadline = time.monotonic() + 30
    while psutil.pid_exists(pid) and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.heavy
def test_it_goes_on_after_a_failure_and_a_hang_and_leaves_no_process(tmp_path):
    hang = f"""
import pathlib, signal, subprocess, time
signal.signal(signal.SIGINT, signal.SIG_IGN)
pathlib.Path({str(tmp_path / "pid")!r}).write_text(str(subprocess.Popen(["sleep", "600"]).pid))
time.sleep(600)
"""
    checks = [python("fails", "1 / 0"), python("hangs", hang, share=0.025), python("last", r"print('| a |\nquick')")]
    results = run(tmp_path, checks, jobs=1)
    assert not results.all_passed
    rows = [[cell.strip() for cell in line.split("|")] for line in results.summary_path.read_text().splitlines()]
    assert [(row[1], row[2], row[4]) for row in rows if len(row) == 6][2:] == [
        ("fails", "FAILED", "ZeroDivisionError: division by zero"),
        ("hangs", "TIMED OUT", "stopped at its limit of 3 s"),
        ("last", "passed", "quick"),
    ]
    assert "last:\n\n| a |\n" in results.summary() and "[fails] ZeroDivisionError" in results.log_path.read_text()
    assert_ends(int((tmp_path / "pid").read_text()))


def test_the_log_and_the_table_are_written_while_a_check_runs(tmp_path):
    reader = f"""
import pathlib, time
print("so far")
while "[reader] so far" not in pathlib.Path({str(tmp_path / "out/tests.log")!r}).read_text():
    time.sleep(0.01)
assert "| first | passed |" in pathlib.Path({str(tmp_path / "out/tests.md")!r}).read_text()
"""
    assert run(
        tmp_path, [python("reader", reader, alone=True), python("first", "import time; time.sleep(0.5)")]
    ).all_passed


def test_a_check_that_has_no_time_left_fails_and_one_without_its_program_is_not_run(tmp_path):
    checks = [python("late", "pass"), python("wrapped", "pass", launcher=["no-such-sanitizer"])]
    results = run(tmp_path, checks, used=120)
    assert [one.outcome for one in results.by_name.values()] == [Outcome.TIMED_OUT, Outcome.NOT_RUN]
    assert not results.all_passed and run(tmp_path, checks[1:]).all_passed


def test_pytests_outcomes_and_a_launcher_that_objects(tmp_path):
    (tests := tmp_path / "test_some.py").write_text(
        "import pytest\n"
        "def test_good(): pass\n"
        "def test_bad(): assert False, 'a | b'\n"
        "def test_absent(): pytest.skip('needs vLLM')\n"
    )

    def check(name, chosen, **options):
        return Check(name, "", ["-m", "pytest", str(tests), "-k", chosen], **options)

    objects = ["sh", "-c", '"$@"; echo ERROR SUMMARY: 1 error; exit 1', "sh"]
    checks = [check("all", "test"), check("most", "not bad"), check("absent", "absent"), check("none", "nothing")]
    found = run(tmp_path, [*checks, check("sanitizer", "good", launcher=objects)]).by_name
    assert {name: one.outcome.name for name, one in found.items()} == {
        "all": "FAILED",
        "most": "PASSED",
        "absent": "NOT_RUN",
        "none": "FAILED",
        "sanitizer": "FAILED",
    }
    assert found["all"].note.startswith("1 of 3, first test_bad: AssertionError: a | b")
    assert [found[name].note for name in ("most", "absent", "sanitizer")] == [
        "1 of 2 tests; the rest needs vLLM",
        "needs vLLM",
        "ERROR SUMMARY: 1 error",
    ]


@pytest.mark.heavy
def test_every_gpu_test_is_in_a_check_and_every_check_names_something():
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-m", "gpu"]
    marked = [path for path in ROOT.glob("tests/**/test_*.py") if "mark.gpu" in path.read_text()]
    output = subprocess.check_output([*command, *marked], cwd=ROOT, text=True)
    collected = {line.partition("[")[0] for line in output.splitlines() if "::" in line}
    covered = [{one for one in collected if f"{one}::".startswith(f"{check.arguments[-1]}::")} for check in TESTS]
    assert all(covered) and set().union(*covered) == collected
    assert all((ROOT / check.arguments[0]).exists() for check in SPEED)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("tests out", 1, "finds no GPU; --cpu runs the same steps"),
        ("tests out lora head", 2, "tests has no check head; it has "),
        ("speed head", 2, "head is a check; name the output folder before it"),
        ("speed out --minutes 0", 2, "must be positive"),
    ],
)
def test_a_mistake_is_one_error_and_nothing_is_written(tmp_path, arguments, status, message):
    result = subprocess.run([SCRIPT, *arguments.split()], cwd=tmp_path, env=HERE, capture_output=True, text=True)
    assert (
        result.returncode == status and message in result.stderr.splitlines()[-1] and "Traceback" not in result.stderr
    )
    assert not list(tmp_path.iterdir())


def test_wheels_without_their_pip_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(wheels, "WHEELS", tmp_path)
    with pytest.raises(SetupError, match="run `make wheels` again"):
        wheels.install_missing(tmp_path / "site", with_peers=False)


@pytest.mark.long
def test_a_signal_ends_the_checks_and_still_gives_the_table(tmp_path):
    command, log = [SCRIPT, "tests", "out", "--cpu", "--jobs=1", "sft", "train"], tmp_path / "out/tests.log"
    with subprocess.Popen(command, cwd=tmp_path, env=HERE, stdout=subprocess.PIPE, text=True) as script:
        while not (log.exists() and "[train] collect" in log.read_text()):
            assert script.poll() is None
            time.sleep(0.1)
        children = psutil.Process(script.pid).children(recursive=True)
        script.send_signal(signal.SIGTERM)
        output = script.communicate(timeout=60)[0]
    assert script.returncode == 1 and "| sft | passed |" in output and "| train | unfinished |" in output
    for child in children:
        assert_ends(child.pid)
