"""Prints one plain line for each step, which suits a log file. A terminal also shows a progress bar."""

import math
import time
from collections import deque
from collections.abc import Mapping

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from megatron_dgpo.runtime.console_log import CONSOLE_LOG
from megatron_dgpo.runtime.heartbeat import ProgressPrinter

_COLUMNS = {
    "loss": "loss {:<8.4g} ",
    "reward/mean": "reward {:+.3f}  ",
    "reward/accuracy": "accuracy {:<6.1%} ",
    "response/length_mean": "length {:<6.1f} ",
    "grad_norm": "grad {:<7.3g} ",
    "entropy/mean": "entropy {:.3f}  ",
    "weight/std": "weight/std {:<8.3g} ",
}


def duration(seconds: float) -> str:
    if seconds < 59.95:
        return f"{seconds:.1f}s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days}d{hours:02}h"
    return f"{hours}h{minutes:02}m" if hours else f"{minutes}m{rest:02}s"


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Stops the progress output, so that the run can still save after Ctrl-C has ended a reader such as `tee`."""
        self.quiet = True


class ProgressLines:
    def __init__(self, steps: int, silence_seconds: float, uses_reward: bool = True) -> None:
        self.steps = steps
        hidden = ("loss",) if uses_reward else ("reward/mean", "weight/std")
        self.columns = {key: form for key, form in _COLUMNS.items() if key not in hidden}
        self.recent: deque[float] = deque(maxlen=10)  # responses grow during a run, so old steps predict badly
        self.console = _Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
        columns = (
            SpinnerColumn(),
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}"),
        )
        self.bar = Progress(*columns, console=self.console, transient=True, refresh_per_second=2)
        self.task = self.bar.add_task("", total=steps)
        if self.console.is_terminal:
            self.bar.start()
        self.printer = ProgressPrinter(self._write, silence_seconds)
        self.log = self.printer.log

    def _write(self, text: str) -> None:
        CONSOLE_LOG.write(text)
        self.console.print(text if self.console.is_terminal else f"{time.strftime('%m-%d %H:%M:%S')} {text}")

    def step(self, step: int, metrics: Mapping[str, float]) -> None:
        self.recent.append(metrics["time/step"])
        eta = f"ETA {duration(sum(self.recent) / len(self.recent) * (self.steps - step))}"
        self.bar.update(self.task, completed=step, description=eta)
        columns = self.columns
        if "reward/accuracy" not in metrics and math.isfinite(metrics.get("reward/mean", math.nan)):
            columns = columns | {"reward/mean": _COLUMNS["reward/mean"]}  # distillation shows it in accuracy's place
        shown = [form.format(metrics[key]) for key, form in columns.items() if key in metrics]
        self.log(
            f"step {step:>{len(str(self.steps))}}/{self.steps}  {''.join(shown)}{duration(metrics['time/step'])}  {eta}"
        )

    def close(self) -> None:
        self.printer.close()
        if self.bar.live.is_started:
            self.bar.stop()
