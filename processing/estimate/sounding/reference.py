"""The known waveform that a frame is found by: its preamble, its postamble, or its pilots.

A correlation is coherent only while the time scale and the channel hold still. So a long or
repeated preamble, and the pilots of several blocks, are cut into segments: each is correlated by
itself, and their powers are added.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...dsp.downconvert import Downconverter
from ...errors import ConfigError
from ...interpolation import interpolate
from ...settings import Settings
from ...waveform.frame import Frame
from ...waveform.grid import PILOT
from ...waveform.preamble import preamble_at, samples_at
from ..physics import CLOCK_ERROR

# Peaks closer than this many preamble lengths are arrivals of the same preamble.
ARRIVAL_SPREAD = 0.75
# Templates are spaced in scale so that a signal between two of them loses under 4 dB.
_MIN_MATCH = 0.63
_CHIRP_SHIFTS = 2  # how far its peak may then move, against that of a linear chirp
# An error of scale within this share of the tolerance moves a path without blurring it.
NEGLIGIBLE_SHARE = 0.1
# Templates on each side of zero: a preamble that needs more is split, until its parts need few.
_MAX_SIDE, _SPLIT_SIDE = 32, 2
# The least time-bandwidth product of a segment, below which too much of the gain is lost.
_MIN_REPEAT_CELLS, _MIN_SPLIT_CELLS = 32, 512
_MAX_SPLIT_SEGMENTS = 8
# Two equal halves have an autocorrelation of 0.5; the sidelobes of anything else are far lower.
_REPEATED = 0.4
_IDENTICAL = 0.98  # the correlation of segments that differ by no more than their sampling
_TAIL = 0.05  # of the energy at each edge of a band, that its width leaves out
# The share of the width that a part of a noise-like preamble has, and one of a chirp lacks.
_WHOLE_BAND = 0.7
_PULSED = 6  # kurtosis, which is 2 for random pilots
# Pilots taken from each end of a frame: enough to find it at 0 dB, from so many blocks at most.
_PILOTS_PER_END, _BLOCKS_PER_END = 384, 16
_PILOT_WORTH = 8  # of a preamble's cells in a part, since the parts of several blocks add up
_MIN_PILOTS = 32  # a correlation's power cannot exceed their number, and must pass the threshold
# Frames with fewer are sought several in a row: until they hold so many, or are so many frames.
_STREAM_PILOTS, _MAX_TOGETHER = 128, 16
_WAVEFORM_CELLS = 4096  # of a waveform's start, that are sought: enough to find it at -15 dB
_MAX_CYCLES = 100
_SOUND = 0.01  # of a waveform's mean power, below which its start is still silent


@dataclass(frozen=True)
class KnownSegment:
    """A ``waveform`` (analytic, of time from its own start) that is sent at ``offsets_s``."""

    waveform: Callable[[NDArray[np.float64]], NDArray[np.complex128]]
    length_s: float
    offsets_s: tuple[float, ...] = (0.0,)

    def template(self, converter: Downconverter, scale: float = 0.0) -> NDArray[np.complex128]:
        """[n] as received at a time scale, in the converter's baseband, with unit energy."""
        count = max(1, round(self.length_s / (1 + scale) * converter.rate_hz))
        times_s = np.arange(count) / converter.rate_hz
        values = self.waveform(times_s * (1 + scale))
        mixer = np.exp(-2j * np.pi * converter.mix_hz * times_s)
        return values * mixer / max(np.linalg.norm(values), 1e-30)

    def part(self, start_s: float, length_s: float) -> KnownSegment:
        """The stretch of ``length_s`` that begins ``start_s`` into this segment."""
        offsets_s = tuple(offset_s + start_s for offset_s in self.offsets_s)
        return KnownSegment(lambda times_s: self.waveform(times_s + start_s), length_s, offsets_s)


@dataclass(frozen=True)
class Reference:
    """How a known waveform of ``length_s`` is correlated.

    ``segments`` are searched for at 2·``side`` + 1 time scales, which leave an error of
    ``tolerance``. ``sounding`` are the segments that show the impulse response: each covers the
    whole band, and needs the scale to within ``fine_tolerance``. The correlation repeats itself
    after ``period_s``, which is infinite if it does not. A ``pulsed`` waveform, as equal pilots
    give, would lose its energy to a hard limiter. Carrier offsets up to ``offset_tolerance_hz`` do
    not hide it; that is infinite if all that are searched for lie within it. Pilots are
    those of so many frames ``together``.
    """

    length_s: float
    segments: list[KnownSegment]
    side: int
    tolerance: float
    sounding: list[KnownSegment]
    fine_tolerance: float
    period_s: float
    pulsed: bool = False
    offset_tolerance_hz: float = math.inf
    together: int = 1


def reference(
    frame: Frame, converter: Downconverter, settings: Settings, postamble: bool = False
) -> Reference:
    """The frame's preamble or postamble; with neither, its pilots."""
    widest = max(settings.max_doppler, CLOCK_ERROR)
    if frame.waveform:
        known = _of_waveform(frame, converter, widest)
    elif frame.has_preamble:
        known = _of_preamble(frame, converter, widest, postamble)
    else:
        known = _of_pilots(frame.as_received(frame.min_blocks), converter, widest)
    tolerance_hz, segment = settings.offset_limit_hz(frame), known.segments[0]
    if _match(converter, segment, 0.0, tolerance_hz) >= _MIN_MATCH:
        return known
    while _match(converter, segment, 0.0, tolerance_hz) < _MIN_MATCH:
        tolerance_hz /= math.sqrt(2)
    if frame.has_tonal_preamble:  # a time scale moves a tone as an offset does
        tolerance_hz = max(tolerance_hz, settings.max_doppler * frame.occupied_hz[0])
    return dataclasses.replace(known, offset_tolerance_hz=tolerance_hz)


def known_part(frame: Frame, converter: Downconverter) -> KnownSegment:
    """The start of a frame that is a waveform."""
    assert frame.waveform is not None
    limit_hz = converter.mix_hz + converter.rate_hz / 2
    return KnownSegment(partial(samples_at, frame.waveform, limit_hz=limit_hz), frame.opening_s)


def _of_waveform(frame: Frame, converter: Downconverter, widest: float) -> Reference:
    whole = known_part(frame, converter)
    power = np.abs(whole.template(converter)) ** 2
    begin_s, end_s = np.flatnonzero(power > _SOUND * power.mean())[[0, -1]] / converter.rate_hz
    length_s = min(end_s - begin_s, _WAVEFORM_CELLS / frame.bandwidth_hz)
    # Tones, as of FSK, hold fewer independent samples than their band has room for.
    assert frame.waveform is not None
    width_hz = min(frame.bandwidth_hz, 2 * frame.waveform.effective_bandwidth_hz)
    # A segment needs templates for each cycle by which motion may turn it.
    longest_s = _MAX_CYCLES / (widest * frame.high_hz)
    length_s = min(length_s, longest_s * max(length_s * width_hz // _MIN_SPLIT_CELLS // 2, 1))
    sought = whole.part(float(begin_s), float(length_s))
    segments, side, _ = _split([sought], length_s * width_hz, converter, widest)
    energies = [np.sum(np.abs(one.waveform(_times_s(one, converter))) ** 2) for one in segments]
    segments = [
        one for one, own in zip(segments, energies, strict=True) if own > _SOUND * max(energies)
    ]
    tolerance = widest / (2 * side + 1)
    return Reference(begin_s + length_s, segments, side, tolerance, segments, tolerance, math.inf)


def _times_s(segment: KnownSegment, converter: Downconverter) -> NDArray[np.float64]:
    return np.arange(segment.length_s * converter.rate_hz) / converter.rate_hz


def _of_pilots(frame: Frame, converter: Downconverter, widest: float) -> Reference:
    wholes, together = _pilot_segments(frame)
    blocks, pilots = _merged(wholes, converter), frame.cells.roles == PILOT
    power = np.abs(blocks[0].template(converter)) ** 2
    pulsed = bool(power.size * (power @ power) > _PULSED)
    # A part of a block holds its share of the pilots, unless they make pulses.
    cells = 0 if pulsed else _PILOT_WORTH * int(pilots[sounding_blocks(frame)[0]].sum())
    segments, side, _ = _split(blocks, cells, converter, widest)
    # Few pilots cannot afford the loss between templates.
    side += side * int(pilots.sum() < _PILOTS_PER_END)
    tolerance, period_s = widest / (2 * side + 1), pilot_period_s(frame)
    length_s = together * frame.duration_s
    return Reference(
        length_s, segments, side, tolerance, [], tolerance, period_s, pulsed, together=together
    )


def _split(
    wholes: list[KnownSegment], cells: float, converter: Downconverter, widest: float
) -> tuple[list[KnownSegment], int, int]:
    """Segments that need few templates, how many to each side, and the parts in each whole.

    Each of the ``wholes`` holds so many independent ``cells``.
    """
    count_side = partial(_count_side, converter, widest)
    first, parts = wholes[0], 1
    side = count_side(first, _MAX_SIDE)
    if side > _MAX_SIDE:
        while side > _SPLIT_SIDE and cells >= 2 * parts * _MIN_SPLIT_CELLS:
            parts *= 2
            side = count_side(first.part(first.length_s / 2, first.length_s / parts), _MAX_SIDE)
    step_s = first.length_s / parts
    kept = range(0, parts, max(1, parts // _MAX_SPLIT_SEGMENTS))
    segments = [one.part(n * step_s, step_s) for one in wholes for n in kept]
    segments = [one for one in segments if one.template(converter).any()]
    if parts > 1 or side > _MAX_SIDE:
        side = max(count_side(one, math.inf) for one in segments[:_MAX_SPLIT_SEGMENTS])
    return segments, side, parts


def _of_preamble(
    frame: Frame, converter: Downconverter, widest: float, postamble: bool
) -> Reference:
    length_s = frame.postamble_duration_s if postamble else frame.preamble_s
    limit_hz = converter.mix_hz + converter.rate_hz / 2
    whole = KnownSegment(
        partial(preamble_at, frame, limit_hz=limit_hz, postamble=postamble), length_s
    )
    width_hz = converter.preamble_band_hz[1] - converter.preamble_band_hz[0]
    period_s, sounding = _period_s(whole, converter, width_hz), [whole]
    if frame.has_tonal_preamble:
        period_s = math.inf
    if period_s < length_s:
        starts_s = np.arange(math.ceil(length_s / period_s - NEGLIGIBLE_SHARE)) * period_s
        sounding = _merged([whole.part(s, period_s) for s in starts_s.tolist()], converter)

    segments, side, parts = _split(
        sounding,
        sounding[0].length_s * width_hz * (not frame.has_tonal_preamble),
        converter,
        widest,
    )
    tolerance = widest / (2 * side + 1)
    if parts > 1 and _width_hz(segments[0].template(converter), converter) > _WHOLE_BAND * width_hz:
        sounding, parts = segments, 1
    # A part of a chirp is both shorter and narrower, and its tolerance grows with each.
    return Reference(length_s, segments, side, tolerance, sounding, tolerance / parts**2, period_s)


def sounding_blocks(frame: Frame) -> NDArray[np.int64]:
    """The blocks that hold at least half as many pilots as any other."""
    counts = (frame.cells.roles == PILOT).sum(axis=1)
    return np.flatnonzero(2 * counts >= counts.max())


def pilot_period_s(frame: Frame) -> float:
    """The delay after which the response measured on a block's pilots repeats itself."""
    pilots = np.flatnonzero(frame.cells.roles[sounding_blocks(frame)[0]] == PILOT)
    return frame.block_s / (float(np.median(np.diff(pilots))) if pilots.size > 1 else 1)


def _pilot_segments(frame: Frame) -> tuple[list[KnownSegment], int]:
    """The first and the last blocks, so that equal pilots in each cannot match a block late.

    They are those of so many frames in a row.
    """
    blocks, pilots = sounding_blocks(frame), frame.cells.roles == PILOT
    count = min(math.ceil(_PILOTS_PER_END / pilots[blocks[0]].sum()), _BLOCKS_PER_END)
    blocks = np.union1d(blocks[:count], blocks[-count:])
    total = int(pilots[blocks].sum())
    together = 1 if total >= _MIN_PILOTS else math.ceil(_STREAM_PILOTS / total)
    if together > _MAX_TOGETHER:
        raise ConfigError(
            f'with preamble = "none" the pilots must find the frame, and {total} are too few; it '
            f"takes at least {_MIN_PILOTS}, or {_STREAM_PILOTS // _MAX_TOGETHER} in a stream of "
            "frames. Mark more known cells as pilots, or give a preamble."
        )
    starts_s = np.arange(together) * frame.duration_s
    prefix_s = frame.guard_s * (frame.guard == "cp")
    return [
        KnownSegment(
            partial(_block_at, frame, np.where(pilots[n], frame.cells.values[n], 0), prefix_s),
            prefix_s + frame.block_s,
            tuple((starts_s + frame.block_starts_s[n] - prefix_s).tolist()),
        )
        for n in blocks
    ], together


def _block_at(
    frame: Frame, cells: NDArray[np.complex128], prefix_s: float, times_s: NDArray[np.float64]
) -> NDArray[np.complex128]:
    """One block's analytic waveform, with time counted from the start of its prefix."""
    cells, taps = cells[frame.occupied], 16
    size, middle = fft.next_fast_len(2 * cells.size), cells.size // 2
    period = fft.ifft(np.roll(np.pad(cells, (0, size - cells.size)), -middle))
    positions = (times_s - prefix_s) / frame.block_s % 1 * size + taps
    middle_hz = frame.occupied_hz[0] + middle * frame.spacing_hz
    envelope = interpolate(np.pad(period, taps, "wrap"), positions, taps)
    return envelope * np.exp(2j * np.pi * middle_hz * (times_s - prefix_s))


def _merged(segments: list[KnownSegment], converter: Downconverter) -> list[KnownSegment]:
    """Segments that differ only in phase as one, which is then correlated once."""
    kept: list[tuple[KnownSegment, NDArray[np.complex128]]] = []
    for segment in segments:
        template = segment.template(converter)
        for i, (other, known) in enumerate(kept):
            if abs(np.vdot(known, template)) > _IDENTICAL:
                offsets_s = other.offsets_s + segment.offsets_s
                kept[i] = dataclasses.replace(other, offsets_s=offsets_s), known
                break
        else:
            kept.append((segment, template))
    return [segment for segment, _ in kept]


def _period_s(whole: KnownSegment, converter: Downconverter, width_hz: float) -> float:
    """The time after which a preamble repeats itself, from its autocorrelation."""
    template, upsampling = whole.template(converter), 8
    power = fft.fftshift(np.abs(fft.fft(template, fft.next_fast_len(2 * template.size))) ** 2)
    match = upsampling * np.abs(fft.ifft(power, upsampling * power.size))
    rate_hz = upsampling * converter.rate_hz
    shortest = math.ceil(_MIN_REPEAT_CELLS / width_hz * rate_hz)
    match = match[shortest : upsampling * template.size]
    if not match.size or match.max() < _REPEATED:
        return math.inf
    return float(shortest + match.argmax()) / rate_hz


def _width_hz(template: NDArray[np.complex128], converter: Downconverter) -> float:
    """The bandwidth that holds 90% of a template's energy."""
    energy = np.cumsum(fft.fftshift(np.abs(fft.fft(template)) ** 2))
    low, high = np.searchsorted(energy, np.array([_TAIL, 1 - _TAIL]) * energy[-1])
    return float(high - low) / energy.size * converter.rate_hz


def _match(
    converter: Downconverter, segment: KnownSegment, scale: float, offset_hz: float = 0.0
) -> float:
    """How well a segment correlates with itself at a time ``scale`` and a carrier offset."""
    still, moved = segment.template(converter), segment.template(converter, scale)
    moved *= np.exp(2j * np.pi * offset_hz / converter.rate_hz * np.arange(moved.size))
    size = fft.next_fast_len(still.size + moved.size + 2)
    product = fft.fftshift(fft.fft(still, size).conj() * fft.fft(moved, size))
    # A shift moves a chirp's peak along with it. A peak further off, as a Zadoff-Chu sequence has,
    # would give a wrong time.
    shift_hz = scale * converter.preamble_band_hz[1] + offset_hz
    width_hz = max(_width_hz(still, converter), 1 / segment.length_s)
    lags_s = np.abs(fft.fftfreq(2 * size, converter.rate_hz / size))
    near = lags_s <= _CHIRP_SHIFTS * (shift_hz * segment.length_s + 1) / width_hz
    return float(2 * np.abs(fft.ifft(product, 2 * size)[near]).max())


def _count_side(
    converter: Downconverter, widest: float, segment: KnownSegment, limit: float
) -> int:
    """How many templates each side of zero needs; counting stops just past ``limit``."""
    side, match = 0, partial(_match, converter, segment)
    while side <= limit and any(match(widest / (2 * side + 1) / n) < _MIN_MATCH for n in (1, 2)):
        side += 1 + side // 6
    return side
