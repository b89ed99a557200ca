"""Whether the chirp is of another kind or length than described."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft

from ..dsp.peaks import peak_positions
from ..dsp.source import Source
from ..errors import TankbenchError
from ..estimate.scale.pairs import PADDING, SIGNIFICANCE, known_pairs, match
from ..estimate.sounding.reference import ARRIVAL_SPREAD
from ..reception import Reception
from ..settings import Settings
from ..sync.front_end import scan
from ..waveform.frame import Frame
from ..waveform.preamble import chirp_at
from ..waveform.preamble_kinds import CHIRPS, Preamble
from .mismatch import Mismatch, wrong_value
from .tracking import Track
from .view import BlockView

# A chirp's length is tried in steps of a quarter of 1/B, at first in strides of so many, up to this
# many steps or this share of the length; further off, it would not have been found.
_STEP, _STRIDE, _MAX_STEPS, _MAX_SLIP = 1 / 4, 8, 200, 0.2
_EXCERPTS = 256  # of as many samples each, in which the loudest part of a recording is sought
_SHARPER = 1.05  # a chirp that is 1/B too long loses about 4%
_RECOGNISED = 2 * SIGNIFICANCE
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


def chirp_length(view: BlockView, track: Track) -> Mismatch | None:
    """The mismatch if a chirp of another length is compressed into a clearly higher peak."""
    frame = view.frame
    if frame.preamble not in CHIRPS:
        return None
    low_hz, high_hz = frame.preamble_band_hz
    step_s = _STEP / (high_hz - low_hz)
    shift = track.shifts[track.found].mean() if track.found.any() else 0.0
    scale = (1 + track.scale) * (1 + shift / view.middle) - 1
    count = fft.next_fast_len(int((1 + 2 * ARRIVAL_SPREAD) * frame.preamble_s * view.rate_hz))
    first_s = np.array([view.hydrophone.start_s - ARRIVAL_SPREAD * frame.preamble_s])
    spectrum = fft.fft(view.samples(first_s, scale, count)[0])

    def sharpness(steps: float) -> float:
        length_s = frame.preamble_s + steps * step_s
        times_s = np.arange(int(length_s * view.rate_hz)) / view.rate_hz
        chirp = chirp_at(str(frame.preamble), (low_hz, high_hz), length_s, times_s)
        chirp *= np.exp(-2j * np.pi * view.low_hz * times_s)
        response = fft.ifft(spectrum * fft.fft(chirp, count).conj(), 2 * count)
        return float(np.sqrt(np.sum(np.abs(response) ** 4)) / times_s.size)

    reach = int(min(_MAX_SLIP * frame.preamble_s / step_s, _MAX_STEPS))
    first = max(range(reach % _STRIDE - reach, reach + 1, _STRIDE), key=sharpness) - _STRIDE
    values = np.array([sharpness(first + steps) for steps in range(2 * _STRIDE + 1)])
    if values.max() < _SHARPER * sharpness(0):
        return None
    length_s = frame.preamble_s + (first + float(peak_positions(values))) * step_s
    seen = "The chirp sweeps at another rate than described"
    return wrong_value("preamble_s", length_s, frame.preamble_s, seen, 2 * step_s)


def _is_known(frame: Frame) -> bool:
    """Whether its symbols tell a mirrored spectrum from a chirp that runs the other way."""
    return bool(known_pairs(frame).counts.sum() > _RECOGNISED)


def _has_known_symbols(reception: Reception, frame: Frame) -> bool:
    view, known = BlockView(reception, frame), known_pairs(frame)
    blocks = known.blocks[:_MAX_FRAMES]
    spectra = view.spectra(view.described_starts_s()[blocks], view.scale)
    return bool(match(spectra, PADDING, known, blocks).significance[0] > SIGNIFICANCE)


def _loudest_s(source: Source, start_s: float, stop_s: float, length_s: float) -> float:
    """The start of a stretch of ``length_s`` around the loudest of some excerpts."""
    times_s = np.linspace(start_s, stop_s, _EXCERPTS, endpoint=False)
    firsts = (times_s * source.sample_rate_hz).astype(int).tolist()
    levels = [
        np.nan_to_num(source.read(n, min(n + _EXCERPTS, source.length))).std() for n in firsts
    ]
    return max(float(times_s[np.argmax(levels)]) - length_s / 2, start_s)


class _Swapped:
    """A complex source with its I and Q exchanged."""

    def __init__(self, source: Source) -> None:
        self._source, self.length, self.channels = source, source.length, source.channels
        self.sample_rate_hz, self.center_hz = source.sample_rate_hz, source.center_hz

    def read(self, start: int, stop: int) -> Any:
        return 1j * self._source.read(start, stop).conj()


def swapped_iq(
    source: Source, frame: Frame, settings: Settings, start_s: float, stop_s: float
) -> Mismatch | None:
    """The mismatch if a stretch holds the frame and its symbols once I and Q are exchanged."""
    if source.center_hz is None:
        return None
    found = next(scan(_Swapped(source), [frame], settings, start_s, stop_s)[0], None)
    reception = found[0].reception if found else None
    if reception is None:
        return None
    # Any PSK looks like PSK in a mirror, so the symbols that are known must match.
    if _is_known(frame) and not _has_known_symbols(reception, frame):
        return None
    note = (
        "I and Q are probably swapped, since the frame is there once they are exchanged: give "
        "--swap-iq."
    )
    return Mismatch("swap_iq", True, note)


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
        swapped = swapped_iq(source, frame, settings or Settings(), start_s, stop_s)
        survey = scan(source, [frame], settings or Settings(), start_s, stop_s)[1]
        best, hint = max(float(survey.correlation.max() / survey.threshold), 1.0), None
        for mismatch in other_preambles(frame):
            other = dataclasses.replace(frame, **mismatch.changes)
            found, survey = scan(source, [other], settings or Settings(), start_s, stop_s)
            strength = float(survey.correlation.max() / survey.threshold)
            if strength > best and next(found, None):
                best, hint = strength, mismatch
    except TankbenchError:  # the run itself reports a file that cannot be read
        return None
    if swapped and hint and not _is_known(frame):
        return dataclasses.replace(hint, note=f"{hint.note} Or else {swapped.note}")
    return swapped or hint
