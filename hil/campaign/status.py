"""How a campaign is going, from its folder alone. Nothing is written, and no instrument asked."""

import functools
import time
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

from tankbench.datasets.formats import open_recording
from tankbench.processing.errors import ConfigError, InputError

from ..readings import capture_columns
from ..readings.columns import READING
from ..text import printable, span, voltage
from . import clock
from .config.sweeps import with_values
from .execution.folder import ABORTED, FAILED, FINISHED, MISSED, STOPPED, Folder

_RESUME = "Give the same command again to resume it."
_RETAKE = "Restore them, or give the same 'run' again to take them anew."
_NOT_RUNNING = {
    FINISHED: "finished.",
    ABORTED: f"not running: it was interrupted. {_RESUME}",
    STOPPED: f"not running: an error stopped it. {_RESUME}",
}
_LEVELS: dict[str, Callable[[Any], str]] = {
    "level_v": lambda volts: f"level {voltage(volts)} RMS" if volts else "level lost in the noise",
    "level_db_upa": "{:.1f} dB re 1 µPa".format,
    "noise_v": lambda volts: f"noise {voltage(volts)} RMS",
    "snr_db": "SNR {:.1f} dB".format,
    "peak_v": lambda volts: f"peak {voltage(volts)}",
}


def campaign_status(path: Path) -> tuple[str, bool]:
    """The state of the campaign in ``path`` as text, and whether all is well with it."""
    folder = Folder(path)
    alive, status, captures = folder.in_use(), folder.status(), folder.capture_files()
    if not (alive or status or captures or folder.note() or folder.log.exists()):
        raise ConfigError(f"{path} holds no campaign; give the folder that was --out of 'run'.")
    state = status.get("state", STOPPED)
    present = {capture.name for capture in captures}
    lost = Counter(loss.status for name, loss in folder.losses().items() if name not in present)
    counts = [f"{len(captures)} of {status.get('of', 'an unknown number')} captured"]
    counts += [f"{lost[kind]} {kind}" for kind in (FAILED, MISSED) if lost[kind]]
    gone = max(status.get("captured", 0) - len(captures), 0)
    spoilt = [path.name for path in captures if not _opens(path)]
    counts += [f"{gone} deleted"] * bool(gone) + [f"{len(spoilt)} empty or damaged"] * bool(spoilt)
    in_words = _state(state, alive, status)
    if state == FINISHED and not (alive or folder.has_results_of(captures)):
        in_words += " The captures have not been processed; 'tankbench report' does that."
    lines = [("State", in_words), ("Shots", ", ".join(counts))]
    if alive and status.get("ends"):
        left_s = (datetime.fromisoformat(status["ends"]) - clock.now()).total_seconds()
        lines.append(("Time left", f"about {span(left_s)}" if left_s > 0 else "overdue"))
    if captures:
        calibration = with_values("calibration", {}, folder.note().get("facts", {}))
        lines += _latest(max(captures, key=lambda capture: capture.stat().st_mtime), calibration)
    # A folder of the first release has no list of errors, only the shots that they cost.
    failures = [f"{name} {loss}" for name, loss in folder.losses().items() if loss.status == FAILED]
    lines += [("Error", error) for error in status.get("errors", failures[-5:])]
    if gone or spoilt:
        named = f", such as {spoilt[0]}" if spoilt else ""
        lines.append(("Error", f"Captures have been lost since they were made{named}. {_RETAKE}"))
    text = "\n".join(f"{name + ':' * bool(name):12}{printable(line)}" for name, line in lines)
    return text, (alive or state == FINISHED) and not (
        lost[FAILED] or lost[MISSED] or gone or spoilt
    )


@functools.cache
def _was_opened(path: Path, size: int, modified_ns: int) -> bool:
    try:
        open_recording(path).close()
    except InputError:
        return False
    return True


def _opens(path: Path) -> bool:
    """Whether a capture opens. One that is unchanged is tried only once."""
    try:
        stamp = path.stat()
    except OSError:
        return False
    return _was_opened(path, stamp.st_size, stamp.st_mtime_ns)


def watch(path: Path, say: Callable[[str], None], interval_s: float) -> bool:
    """Tell of each change until the run has ended, and return whether all is well with it."""
    folder, last = Folder(path), None
    while True:
        alive, captures, status = folder.in_use(), folder.capture_files(), folder.status()
        now = alive, len(captures), *(status.get(key) for key in ("state", "activity", "errors"))
        if now != last:
            (text, well), last = campaign_status(path), now
            say("\n".join([f"-- {clock.now():%H:%M:%S} UTC", text, *_bit_errors(folder, captures)]))
        if not alive:
            return well
        time.sleep(interval_s)


def _bit_errors(folder: Folder, captures: list[Path]) -> Iterator[str]:
    """The latest capture's errors, by one of the campaign's own methods."""
    from tankbench.processing.settings import BUILT_IN_METHODS, Settings

    from ..batch import process

    facts = folder.note().get("facts", {})
    if not captures or "sounding.probe" in facts:
        return
    # A folder must not make us run code that it names, and auto can take longer than a shot.
    named = [
        name for name in facts.get("processing.methods", ["psfft"]) if name in BUILT_IN_METHODS
    ]
    method = next((name for name in reversed(named) if name != "auto"), "psfft")
    latest = max(captures, key=lambda capture: capture.stat().st_mtime)
    row = process(latest, settings=Settings((method,)), workers=1).iloc[0]
    scored = row["ber"] == row["ber"]
    errors = (
        f"{row['bit_errors']} bit errors in {row['bits']}, MSE {row['mse_db']:.1f} dB"
        if scored
        else row["status"]
    )
    yield f"{'':12}{method}: {errors}"


def _ago(moment: datetime) -> str:
    return f"{span(max((clock.now() - moment).total_seconds(), 0))} ago"


def _state(state: str, alive: bool, status: dict[str, Any]) -> str:
    if alive and state == FINISHED:
        return "running: the shots are over, and the captures are being checked or processed."
    if alive:
        return f"running. {status.get('activity', '')}".strip()
    if state in _NOT_RUNNING:
        return _NOT_RUNNING[state]
    return (
        f"dead: its process has gone, last heard of {_ago(datetime.fromisoformat(status['at']))}. "
        f"{_RESUME} That also switches the output off."
    )


def _latest(path: Path, calibration: dict[str, Any]) -> Iterator[tuple[str, str]]:
    try:
        with open_recording(path) as capture:
            metadata = capture.metadata
    except InputError as error:
        yield "Latest", str(error)
        return
    yield "Latest", f"{path.name}, {_ago(datetime.fromtimestamp(path.stat().st_mtime, UTC))}"
    columns = capture_columns(metadata, {"calibration": calibration})
    peaks_v = metadata.get("levels", {}).get("peak_v", ())
    columns |= {f"hydrophone{n}.peak_v": peak_v for n, peak_v in enumerate(peaks_v, 1)}
    for n in count(1):
        own = {name: columns.get(f"hydrophone{n}.{name}") for name in _LEVELS}
        words = [_LEVELS[name](value) for name, value in own.items() if value is not None]
        if not words:
            break
        yield "", f"hydrophone {n}: {', '.join(words)}"
    for name, value in columns.items():
        if name.startswith(READING):
            yield "", f"{name.removeprefix(READING)}: {value}"
