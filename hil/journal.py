"""The log file, and progress on the terminal. Neither may ever stop the work."""

import contextlib
import datetime as dt
import sys
import time
from pathlib import Path
from typing import Any, Self

_PLAIN_EVERY_S = 2.0


def span(seconds: float) -> str:
    """A length of time in round words."""
    if seconds < 99.5:
        return f"{seconds:.1f} s" if seconds < 9.95 else f"{seconds:.0f} s"
    minutes = round(seconds / 60)
    if minutes < 100:
        return f"{minutes} min"
    return (
        f"{minutes // 60} h {minutes % 60} min" if minutes < 2880 else f"{minutes / 1440:.1f} days"
    )


def size(count: float) -> str:
    """A number of bytes in round words."""
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def voltage(value: float) -> str:
    """Volts to three digits."""
    scale, unit = (1, "V") if value >= 1 else (1e3, "mV") if value >= 1e-3 else (1e6, "µV")
    return f"{float(f'{value * scale:.3g}'):g} {unit}"


def counted(count: int, noun: str) -> str:
    """As in "1 shot" and "2 shots"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


class Journal:
    """Every line goes to the log at ``path``, if any; unless ``quiet``, the main ones are shown.

    ``label`` stands before the progress bar.
    """

    def __init__(self, path: Path | None = None, quiet: bool = False, label: str = "") -> None:
        self._path, self._quiet, self._label = path, quiet, label
        self._bar: Any = None
        self._shown_at = -_PLAIN_EVERY_S

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.end_progress()

    def log(self, text: str) -> None:
        """Write a line to the log alone."""
        if self._path is None:
            return
        line = f"{dt.datetime.now(dt.UTC):%Y-%m-%dT%H:%M:%S}Z {one_line(text)}\n"
        with (
            contextlib.suppress(OSError),
            self._path.open("a", encoding="utf-8", errors="backslashreplace") as file,
        ):
            file.write(line)

    def say(self, text: str) -> None:
        """Log a line and show it."""
        self.log(text)
        self._show(text)

    def alarm(self, text: str) -> None:
        """Log a line and show it, even when quiet."""
        self.log(text)
        self._show(text, always=True)

    def _show(self, text: str, always: bool = False) -> None:
        # The terminal may be gone (a hang-up, a closed pipe) or never have been there (pythonw).
        if (always or not self._quiet) and sys.stderr is not None:
            with contextlib.suppress(OSError, ValueError):
                print(one_line(text), file=sys.stderr, flush=True)

    def progress(self, done: int, total: int, left_s: float, text: str) -> None:
        """Log ``text``, and move the bar; where there is no terminal, show a line now and then."""
        left = f"{span(left_s)} left" if done < total else "done"
        line = f"[{done}/{total}, {left}] {text}"
        self.log(line)
        if self._quiet or sys.stderr is None:
            return
        if self._bar is not None or sys.stderr.isatty():
            with contextlib.suppress(OSError, ValueError):
                self._draw(done, total, left)
        elif done == total or time.monotonic() - self._shown_at >= _PLAIN_EVERY_S:
            self._shown_at = time.monotonic()
            self._show(line)

    def _draw(self, done: int, total: int, left: str) -> None:
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

            columns = (
                self._label,
                BarColumn(),
                MofNCompleteColumn(),
                TextColumn("{task.description}"),
            )
            self._bar = Progress(*columns, console=Console(stderr=True), auto_refresh=False)
            self._bar.add_task(left, completed=done, total=total)
            self._bar.start()
        task = self._bar.task_ids[0]
        self._bar.update(task, completed=done, total=total, description=left, refresh=True)

    def end_progress(self) -> None:
        """Give the terminal back."""
        bar, self._bar = self._bar, None
        if bar is not None:
            with contextlib.suppress(OSError, ValueError):
                bar.stop()


def one_line(text: str) -> str:
    """An instrument's reply or a user's value cannot forge a line or move the cursor."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
