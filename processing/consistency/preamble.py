"""Why no preamble was found where something was sent."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..dsp.source import Source
from ..errors import TankbenchError
from ..settings import Settings
from ..sync.front_end import scan
from ..waveform.frame import Frame
from ..waveform.preamble import Preamble
from .mismatch import Mismatch, wrong_value

_MAX_FRAMES = 8  # frame lengths that are searched


def _reversed(preamble: str | Preamble | None) -> Any:
    """The same sweep, run the other way."""
    if isinstance(preamble, Preamble):
        return dataclasses.replace(preamble, samples=preamble.samples[::-1].conj())
    if preamble is None:
        return None
    return preamble.removesuffix("-down") if preamble.endswith("-down") else preamble + "-down"


def other_preambles(frame: Frame) -> Iterator[Mismatch]:
    """The mismatches that would each explain why ``frame``'s preamble is not found."""
    if isinstance(frame.preamble, Preamble):
        note = "The preamble is there, but its sweep runs the other way: check preamble."
        yield Mismatch("preamble", None, note, changes={"preamble": _reversed(frame.preamble)})
    elif frame.has_preamble:
        seen = "A chirp is there, but it runs " + ("up" if "down" in frame.preamble else "down")
        yield wrong_value("preamble", _reversed(frame.preamble), frame.preamble, seen)
        other = {"lfm": "hfm", "hfm": "lfm"}[frame.preamble[:3]] + frame.preamble[3:]
        seen = f"A chirp is there, but it is {'linear' if 'lfm' in other else 'hyperbolic'}"
        yield wrong_value("preamble", other, frame.preamble, seen)
        yield wrong_value("preamble", _reversed(other), frame.preamble, seen)


def _loudest_s(source: Source, start_s: float, stop_s: float, length_s: float) -> float:
    """The start of a stretch of ``length_s`` around the loudest of some excerpts."""
    times_s = np.linspace(start_s, stop_s, 256, endpoint=False)
    firsts = (times_s * source.sample_rate_hz).astype(int).tolist()
    levels = [np.nan_to_num(source.read(n, min(n + 256, source.length))).std() for n in firsts]
    return max(float(times_s[np.argmax(levels)]) - length_s / 2, start_s)


def preamble_hint(
    source: Source,
    frame: Frame,
    settings: Settings | None = None,
    start_s: float = 0.0,
    stop_s: float = math.inf,
) -> Mismatch | None:
    """The mismatch if a stretch of ``source`` has frames whose chirp is of another kind.

    Only a few frame lengths around its loudest part are searched.
    """
    start_s, stop_s = max(start_s, 0.0), min(stop_s, source.length / source.sample_rate_hz)
    length_s = _MAX_FRAMES * frame.duration_s
    try:
        if stop_s - start_s > length_s:
            start_s = _loudest_s(source, start_s, stop_s, length_s)
            stop_s = start_s + length_s
        best, hint = 1.0, None
        for mismatch in other_preambles(frame):
            other = dataclasses.replace(frame, **mismatch.changes)
            found, survey = scan(source, [other], settings or Settings(), start_s, stop_s)
            strength = survey.correlation.max() / survey.threshold
            if strength > best and next(found, None):
                best, hint = strength, mismatch
    except TankbenchError:  # the run itself reports a file that cannot be read
        return None
    return hint
