"""Runs checks within their time limits, and logs their output as it comes."""

import asyncio
import os
import shutil
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from gpu_check import ROOT
from gpu_check.checks import Check
from gpu_check.results import Outcome, Result, Results

_GRACE_SECONDS = 5  # after an interrupt, pytest has this long to say where it was
_LONGEST_LINE = 2**26
_PYTEST_OPTIONS = ["-v", "--capture=no", "--tb=short", "--color=no", "-p", "no:cacheprovider"]


@dataclass
class Runner:
    results: Results
    variables: dict[str, str]
    scratch: Path
    on_cpus: bool
    seconds: float
    """The part may take this long in all."""
    started: float
    """The part began at this value of `time.monotonic()`."""

    async def run_all(self, checks: Sequence[Check], jobs: int) -> None:
        """Runs up to `jobs` checks at a time, and then those that must run alone."""
        slots = asyncio.Semaphore(jobs)

        async def run(check: Check) -> None:
            async with slots:
                self.results.add(check, await self._run(check))

        await asyncio.gather(*(run(check) for check in checks if not check.alone))
        for check in checks:
            if check.alone:
                await run(check)

    async def _run(self, check: Check) -> Result:
        if check.launcher and (self.on_cpus or not shutil.which(check.launcher[0])):
            return Result(Outcome.NOT_RUN, 0, f"needs a GPU and {check.launcher[0]}")
        start = time.monotonic()
        limit = min(check.share * self.seconds, self.started + self.seconds - 2 * _GRACE_SECONDS - start)
        if limit <= 0:
            return Result(Outcome.TIMED_OUT, 0, "no time was left to start it")
        report = self.scratch / f"{check.name}.xml"
        command = [*check.launcher, sys.executable, *check.arguments]
        if self.on_cpus:
            command += check.cpu_arguments
        if check.is_test:
            command += [*_PYTEST_OPTIONS, f"--junitxml={report}", f"--basetemp={self.scratch / check.name}"]
        status, lines = await self._execute(check, command, limit)
        seconds, last_line = time.monotonic() - start, lines[-1] if lines else ""
        if status is None:
            return Result(Outcome.TIMED_OUT, seconds, f"stopped at its limit of {limit:.0f} s", lines)
        if check.is_test and report.exists() and (found := _from_pytest(report, status)):
            return Result(found[0], seconds, found[1], lines)
        return Result(Outcome.FAILED if status else Outcome.PASSED, seconds, last_line, lines)

    async def _execute(self, check: Check, command: list[str], limit: float) -> tuple[int | None, list[str]]:
        """Returns the exit status, which is None at the time limit, and the lines of output."""
        self.results.log(check.name, f"$ {' '.join(command)}")
        variables = self.variables | check.variables | (check.cpu_variables if self.on_cpus else {})
        process = await asyncio.create_subprocess_exec(
            *command,
            cwd=ROOT,
            env=variables,
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
            limit=_LONGEST_LINE,
            start_new_session=True,
        )
        lines: list[str] = []

        async def follow() -> int:
            assert process.stdout
            async for raw in process.stdout:
                if line := raw.decode(errors="replace").rstrip():
                    lines.append(line)
                    self.results.log(check.name, line)
            return await process.wait()

        following = asyncio.create_task(follow())
        try:
            if (await asyncio.wait([following], timeout=limit))[0]:
                return following.result(), lines
            with suppress(ProcessLookupError):
                process.send_signal(signal.SIGINT)
            await asyncio.wait([following], timeout=_GRACE_SECONDS)
            return None, lines
        finally:
            with suppress(ProcessLookupError):  # a rank that stayed behind would keep its share of the GPU
                os.killpg(process.pid, signal.SIGKILL)
            await asyncio.wait([following], timeout=1)


def _from_pytest(report: Path, status: int) -> tuple[Outcome, str] | None:
    """Returns None if pytest's report does not explain the exit status, as when only the sanitizer objects."""
    cases = list(ElementTree.parse(report).iter("testcase"))
    faults = [(case, fault) for case in cases for fault in case if fault.tag in ("failure", "error")]
    skipped = [one.get("message", "") for case in cases for one in case.iter("skipped")]
    if faults:
        case, fault = faults[0]
        return Outcome.FAILED, f"{len(faults)} of {len(cases)}, first {case.get('name')}: {fault.get('message')}"
    if status:
        return None
    if len(skipped) == len(cases):
        return Outcome.NOT_RUN, skipped[0]
    note = f"{len(cases) - len(skipped)} of {len(cases)} tests"
    return Outcome.PASSED, f"{note}; the rest {skipped[0]}" if skipped else note
