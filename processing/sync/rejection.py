"""Rejecting noise that the hydrophones share, or that is not white, by whitening it.

Once the noise is white, combining by maximum ratio is the optimum combining of Winters (1984),
so every method rejects a ship with no change of its own. Noise that is white already is left alone.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from ..blocks import echo_room_s
from ..dsp.arrays import TINY, Signal, power
from ..dsp.baseband import Baseband
from ..dsp.whitening import MatrixFilter
from ..estimate.covariance import (
    Looks,
    NoiseEstimate,
    Span,
    estimate_noise,
    looks_in,
    possible_gain_db,
    quiet_spans,
)
from ..reception import Rejection
from ..waveform.frame import Frame

# What whitening must gain. The first is above what its own errors cost; the second pays for a
# second search of the recording.
_WORTH_DB, _WORTH_A_SEARCH_DB = 0.5, 3.0
# Echoes and motion leave this share of the signal as interference, so weaker noise does not matter.
_MODEL_ERROR = 3e-3
# Powers within this factor are alike: a ship's level swings so much, and chance far less.
_ALIKE = 2.0
_STEADY_LOOKS = 32  # for each hydrophone, with which chance stays within that factor
_COPY = 1e-9  # of a channel's power that another leaves unexplained, if it is only a copy
_GLANCE = 256  # samples
_EARLY = 0.1  # of a gap, at its end, that early paths may reach
_BLOCK_SAMPLES = 1 << 15  # of the blocks, from which their covariance is taken
# Samples that share one filter in the search, and the fewest for each hydrophone. A source changes
# little within so many, and they nearly always hold some silence.
_WINDOW_VALUES, _MIN_WINDOW = 1 << 16, 1 << 14


class Surroundings(NamedTuple):
    """Where the frames near a frame begin, and the recording's ``length``, in baseband samples."""

    starts: Sequence[int]
    length: int


def window_length(rows: int) -> int:
    """The baseband samples that `whitened_for_search` treats together."""
    return max(_WINDOW_VALUES >> (rows.bit_length() - 1), _MIN_WINDOW)


def _band(baseband: Baseband, band_hz: tuple[float, float]) -> tuple[float, float]:
    low, high = ((hz - baseband.mix_hz) / baseband.rate_hz for hz in band_hz)
    return low, high


def _distinct(samples: Signal) -> NDArray[np.intp]:
    """The rows that are neither silent nor a copy of an earlier one."""
    # A few samples show that most rows are neither, and only a doubt calls for more.
    for count in (_GLANCE, _MIN_WINDOW):
        some = samples[:, :: max(samples.shape[1] // count, 1)].astype(complex)
        products = power(some @ some.conj().T)
        sizes = np.sqrt(products.diagonal())
        alike = (products >= (1 - _COPY) * np.outer(sizes, sizes)) & (sizes > 0)
        firsts = alike.argmax(axis=1) == np.arange(len(some))
        if (distinct := (sizes > 0) & np.isfinite(sizes) & firsts).all():
            break
    return np.flatnonzero(distinct)


def whitened_for_search(
    piece: Baseband, frame: Frame, band_hz: tuple[float, float], length: int
) -> Baseband | None:
    """``piece`` whitened window by window, by each one's quietest stretches; None if none gains.

    The windows are fixed to the recording, so that pieces agree where they overlap. Where a frame
    fills a window, this whitens the frame away: the piece must be searched as it is, too.
    """
    band, size, out = _band(piece, band_hz), window_length(len(piece.samples)), None
    most_bands = (band_hz[1] - band_hz[0]) * (frame.preamble_s or frame.block_s) / 4
    end = min(piece.samples.shape[1], length - piece.first)
    for first in range(-(piece.first % size), end, size):
        window = slice(max(first, 0), min(first + size, end))
        rows = _distinct(piece.samples[:, window])
        levels = np.abs(piece.samples[rows, window]).mean(axis=1, keepdims=True)
        samples = piece.samples[rows, window] * (1 / levels)
        spans = [(0, samples.shape[1])] if rows.size else []
        if not (quiet := quiet_spans(samples, spans, band[1] - band[0])):
            continue
        silence = looks_in(samples, quiet, band)
        if possible_gain_db(silence, most_bands) < _WORTH_A_SEARCH_DB:
            continue
        noise = estimate_noise(silence, most_bands, np.zeros(rows.size))
        if noise.gain_db > _WORTH_A_SEARCH_DB:
            out = piece.samples.copy() if out is None else out
            # The noise that is left keeps about its level, as in the windows that need no filter.
            left = np.sqrt(noise.spectrum.mean(axis=0) / 10 ** (noise.gain_db / 10))
            whitening = MatrixFilter.whitening(noise.cycles, noise.covariance)
            out[rows, window] = whitening.apply(samples) * left[:, None] * levels
    return None if out is None else dataclasses.replace(piece, samples=out)


def _without(spans: Sequence[Span], busy: Sequence[Span]) -> list[Span]:
    for low, high in busy:
        spans = [one for a, b in spans for one in ((a, min(b, low)), (max(a, high), b))]
        spans = [(start, stop) for start, stop in spans if start < stop]
    return list(spans)


def silent_spans(
    frame: Frame, baseband: Baseband, start: int, nearby: Surroundings
) -> list[list[Span]]:
    """The samples before and after the blocks in which no frame or its echo is expected."""
    rate_hz = baseband.rate_hz
    (begin_s, end_s), early_s = frame.payload_span_s, _EARLY * max(frame.gap_s, frame.guard_s)
    late_s = min(frame.guard_s, frame.gap_s / 2) if frame.gap_s else frame.guard_s
    sent_s = [(0, frame.preamble_s), (begin_s, end_s)]
    sent_s.append((frame.duration_s - frame.postamble_duration_s, frame.duration_s))
    busy = [
        (first + round((low_s - early_s) * rate_hz), first + round((high_s + late_s) * rate_hz))
        for first in (start, *(other - baseband.first for other in nearby.starts))
        for low_s, high_s in sent_s
    ]
    middle = start + round(begin_s * rate_hz)
    first = max(-baseband.first, 0)
    last = min(nearby.length - baseband.first, baseband.samples.shape[1])
    return [_without([span], busy) for span in ((first, middle), (middle, last))]


def _goes_on(side: Looks, quiet: Looks, blocks: Looks) -> bool:
    """Whether one ``side`` of the frame holds a source that the nearest ``blocks`` hold too.

    An echo is weaker there than in the blocks, and another frame leaves them no direction in which
    they are louder.
    """
    loud, calm, near = (one.covariance()[0] for one in (side, quiet, blocks))
    rounding = np.diag(_COPY * near.diagonal())
    rises, directions = linalg.eigh(loud, calm + rounding)
    new = directions[:, -1]
    share = rises[-1] / ((new.conj() @ near @ new).real + TINY)
    # Over a wide band, two sources can fill every direction.
    bands = max(min(len(side.cycles), len(blocks.cycles)) // (_STEADY_LOOKS * len(near)), 1)
    pairs = zip(blocks.covariance(bands), side.covariance(bands) + rounding, strict=True)
    stands_out = np.mean([linalg.eigvalsh(*pair)[-1] for pair in pairs]) > _ALIKE
    return bool(rises[-1] > _ALIKE**2 and 1 / _ALIKE < share < _ALIKE**2 and stands_out)


class InterferenceRejector:
    """Whitens frames of one description by the silence in and around each."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._most_bands = frame.occupied_bandwidth_hz * echo_room_s(frame)

    def reject(
        self, baseband: Baseband, gains: Sequence[float], start: int, nearby: Surroundings
    ) -> Rejection | None:
        """Whiten ``baseband`` in place, if that gains anything, and say what it held before.

        Its rows are the recording's times ``gains``. The frame begins near its sample ``start``.
        """
        frame, rows = self._frame, _distinct(baseband.samples)
        samples = baseband.samples if rows.size == len(baseband.samples) else baseband.samples[rows]
        band = _band(baseband, frame.occupied_hz)
        begin, end = (start + round(s * baseband.rate_hz) for s in frame.payload_span_s)
        end = min(end, samples.shape[1])
        sides = silent_spans(frame, baseband, start, nearby)
        quiet = quiet_spans(samples, sides[0] + sides[1], band[1] - band[0]) if rows.size else []
        if not quiet:
            return None
        silence, reach = looks_in(samples, quiet, band), min(end - begin, _BLOCK_SAMPLES)
        block = min(round(frame.block_period_s * baseband.rate_hz), reach)
        heard = (end - reach, end)
        for side, near in zip(sides, [(begin, begin + block), (end - block, end)], strict=True):
            if rows.size > 1 and (own := quiet_spans(samples, side, band[1] - band[0])):
                source = looks_in(samples, own, band)
                if _goes_on(source, silence, looks_in(samples, [near], band)):
                    quiet, heard = _without(quiet, own) + own, near
                    silence = looks_in(samples, quiet, band)
        if possible_gain_db(silence, self._most_bands) < _WORTH_DB:
            return None
        heard = heard[1] - fft.prev_fast_len(max(heard[1] - heard[0], 1)), heard[1]
        blocks = looks_in(samples, [heard], band)
        least = power(blocks.values).mean(axis=0) - _ALIKE * power(silence.values).mean(axis=0)
        noise = estimate_noise(silence, self._most_bands, _MODEL_ERROR * least.clip(0))
        if noise.gain_db < _WORTH_DB:
            return None
        whitening = MatrixFilter.whitening(noise.cycles, noise.covariance)
        matrices = whitening.matrices
        whitened = matrices @ blocks.covariance(len(matrices)) @ matrices.conj().swapaxes(1, 2)
        if np.linalg.eigvalsh(whitened)[:, -1].mean() < _ALIKE:
            return None  # the silence is as loud as the blocks: it was another frame
        levels = power(looks_in(baseband.samples, quiet, band).values).mean(axis=0, dtype=float)
        raised = np.ones(levels.size)
        raised[rows] = noise.spectrum.mean(axis=0) * power(matrices).sum(axis=2).mean(axis=0)
        before = baseband.samples.copy()
        baseband.samples[rows] = whitening.apply(samples)
        levels *= (band[1] - band[0]) / (np.square(gains) + np.finfo(float).tiny)
        note = _note(noise, baseband, float(1 / np.mean(1 / raised[rows])))
        return Rejection(levels, raised, note, before)


def _note(noise: NoiseEstimate, baseband: Baseband, gain: float) -> str:
    what = "Noise that the hydrophones share"
    if noise.shared_db < noise.gain_db / 2:
        loudest = (noise.spectrum / np.median(noise.spectrum, axis=0)).max(axis=1).argmax()
        hz = baseband.mix_hz + noise.cycles[loudest] * baseband.rate_hz
        what = f"Noise that is strongest near {hz:.0f} Hz"
    return f"{what} was whitened, which raised the SNR by {10 * math.log10(gain):.1f} dB."
