"""Cancelling steady tones within a frame's band, such as machinery lines and mains harmonics.

A tone is found as a line that stands above the carriers throughout the frame. Its phase and
amplitude are then followed through the recording, smoothed as far as they allow, and subtracted.
A notch filter would remove the carriers beside it as well.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from ..waveform.frame import Frame
from ..waveform.grid import DATA, NULL
from .arrays import Signal, median, phasors
from .baseband import Baseband

# A line must be this many times above the carriers around it in each of so many windows. Noise or
# data get there with probability exp(-2.5·4) in a bin, and a weaker tone harms about one carrier.
_PROMINENCE = 2.5
_WINDOWS = 4
# The carriers' level comes from this many bins around a line: far more than a tone covers. It is
# taken from their lower quartile, since several tones may lie close together.
_BAND_BINS, _QUARTILE_TO_MEAN = 32, 1.5
# A window lasts a block, but no fewer samples than this, so that a tone is narrow in the band.
_MIN_WINDOW = 128
# Each tone costs a few passes over the frame; more lines than this are noise to be lived with.
_MAX_TONES = 100
# A peak of the channel can lift carriers up to this far above the others, so a weaker line must
# also keep its phase this well from window to window.
_CERTAIN, _MIN_COHERENCE = 30.0, 0.7
# Beyond a recording's ends, the margins hold only a filter's tail, below this share of the mean.
_SILENT = 0.02
_RECORDED = 3e-5  # of the mean, which noise exceeds up to an SNR of 90 dB, and that tail does not
# A tone is steady if its amplitude keeps this share from one stretch to the next.
_STEADY = 0.5
# A cosine term of a track is kept if it is this many deviations above the rest.
_SIGNIFICANCE = 3.5
# The lower quartile of the size of a real Gaussian, and of a complex one, over its deviation.
_QUARTILE_SIZES = (0.319, 0.536)
_BEATING = 0.1  # the share of the steps in which two tones that beat fall steeply
# Points to a step of a track, between which it is taken as straight.
_REFINE = 8


def cancel_tones(baseband: Baseband, frame: Frame, start_s: float) -> tuple[float, ...]:
    """Subtract the steady tones in the frame's band from ``baseband``, in place.

    Parameters
    ----------
    baseband : Baseband
        One frame with its margins. Each hydrophone is treated by itself.
    frame : Frame
    start_s : float
        Roughly when the frame begins, from the baseband's first sample. A line that is there only
        during the blocks belongs to the frame, as a repeated pilot does, and is left alone.

    Returns
    -------
    tuple of float
        The tones' frequencies in Hz, on the hydrophone that had the most.
    """
    rate_hz = baseband.rate_hz
    size = 8 * fft.next_fast_len(max(round(frame.block_s * rate_hz), _MIN_WINDOW) // 8)
    payload = slice(*(max(round((start_s + s) * rate_hz), 0) for s in frame.payload_span_s))
    low, high = (round((f - baseband.mix_hz) / rate_hz * size) for f in frame.occupied_hz)
    bins = np.arange(max(low - 1, -size // 2), min(high + 1, size // 2))
    found: list[float] = []
    for samples in baseband.samples:
        tones = []
        for cycles, prominence in _lines(samples, payload, size, bins):
            levels = np.abs(samples)
            held = levels > _SILENT * levels.mean()
            first, stop = int(held.argmax()), samples.size - int(held[::-1].argmax())
            signal, tone_hz = samples[first:stop], baseband.mix_hz + cycles * rate_hz
            # A margin that was recorded and is silent holds no tone, however strong a line is.
            silent = any(
                side.size >= size // 4 and np.median(side) > _RECORDED * levels.mean()
                for side in (levels[:first], levels[stop:])
            )
            if silent or signal.size < (_WINDOWS // 2 + 1) * size:
                break
            window = _hann(size) * phasors(-cycles * np.arange(size))
            track = _track(signal, window, size // 2)
            starts = first + np.arange(track.size) * (size // 2)
            before, after = starts + size <= payload.start, starts >= payload.stop
            steady = prominence > _CERTAIN or _coherence(track) > _MIN_COHERENCE
            if steady and _outlasts(np.abs(track), before, after, _on_a_pilot(frame, tone_hz)):
                _subtract(signal, cycles, size, np.abs(track))
                tones.append(tone_hz)
        found = max(found, tones, key=len)
    return tuple(sorted(found))


@lru_cache(maxsize=8)
def _hann(size: int) -> NDArray[np.float32]:
    return (np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2).astype(np.float32)


def _lines(
    samples: NDArray[np.complex64], payload: slice, size: int, bins: NDArray[np.int64]
) -> list[tuple[float, float]]:
    """The lines among ``bins``, strongest first: cycles a sample, and power over the carriers'."""
    if samples.size < _WINDOWS * size // 2 + size:
        return []
    # Windows follow one another in mid-frame, so that a drifting tone stays in its bin.
    span = min(_WINDOWS * size, samples.size)
    first = min(max((payload.start + payload.stop - span) // 2, 0), samples.size - span)
    hop, windows = (span - size) // (_WINDOWS - 1), np.empty((_WINDOWS, size), np.complex64)
    for i, window in enumerate(windows):
        np.multiply(samples[first + i * hop :][:size], _hann(size), window)
    powers = np.abs(fft.fft(windows, overwrite_x=True).take(bins, axis=1)).astype(float) ** 2
    least, mean = powers.min(axis=0), powers.mean(axis=0)
    lines, half = [], _BAND_BINS // 2
    tops = (mean >= np.maximum(np.append(mean[1:], 0), np.append(0, mean[:-1]))) & (
        least > _PROMINENCE * median(mean)
    )
    for i in tops.nonzero()[0].tolist():
        around = mean[max(i - half, 0) : i + half]
        level = _QUARTILE_TO_MEAN * np.sort(around)[around.size // 4]
        if least[i] > _PROMINENCE * level:
            lines.append((mean[i], float(bins[i] / size), float(mean[i] / (level + 1e-30))))
    return [line[1:] for line in sorted(lines, reverse=True)[:_MAX_TONES]]


def _on_a_pilot(frame: Frame, tone_hz: float) -> bool:
    """Whether a carrier near ``tone_hz`` may hold the same value block after block."""
    carrier = round((tone_hz - frame.low_hz) / frame.spacing_hz)
    near = frame.cells.roles[:, max(carrier - 1, 0) : carrier + 2]
    return bool(((near != DATA) & (near != NULL)).all(axis=0).any())


def _coherence(track: NDArray[Any]) -> float:
    """1 if ``track`` turns at a constant rate, and near 0 if it is random."""
    return float(abs(np.vdot(track[:-1], track[1:])) / (np.vdot(track, track).real + 1e-30))


def _outlasts(
    sizes: NDArray[Any], before: NDArray[np.bool_], after: NDArray[np.bool_], on_a_pilot: bool
) -> bool:
    """Whether a line of these ``sizes`` goes on ``before`` or ``after`` the blocks."""
    inside = sizes[~before & ~after]
    sides = [(sizes[before], inside[:_WINDOWS]), (sizes[after], inside[-_WINDOWS:])]
    # A pilot, or the echoes of a short frame, could pass for a tone where a preamble crosses them.
    strict = on_a_pilot or inside.size <= 2 * _WINDOWS
    goes_on = [
        np.quantile(outer, 0 if strict else 0.5) > _STEADY * np.median(inner)
        for outer, inner in sides
        if outer.size and inner.size
    ]
    return (all if strict else any)(goes_on or [not on_a_pilot])


def _subtract(signal: NDArray[np.complex64], cycles: float, size: int, sizes: NDArray[Any]) -> None:
    """Follow the tone near ``cycles``, whose track has these ``sizes``, and subtract it."""
    hop = size // 2
    phase = cycles * np.arange(signal.size)
    # Two tones in one bin beat, and then have no common phase to follow.
    if np.quantile(sizes[1:] / (sizes[:-1] + 1e-30), _BEATING) > np.sqrt(_STEADY):
        for _ in range(2):  # first the frequency and its drift, then what is left along that course
            angles = np.unwrap(np.angle(_track(signal * phasors(-phase), _hann(size), hop)))
            angles /= 2 * np.pi
            trend = np.polynomial.Polynomial.fit(np.arange(angles.size), angles, 2)
            steps = (np.arange(signal.size) - (size - 1) / 2) / hop
            phase += trend(steps) + _smooth(angles - trend(np.arange(angles.size)), steps)
    # Half the window reaches two bins to each side, where it passes half the amplitude.
    carrier, hop = phasors(phase), size // 8
    track = _track(signal * carrier.conj(), _hann(size // 2), hop)
    offsets = np.linspace(0, 1, track.size // 2, endpoint=False)
    steps = (np.arange(signal.size) - (size // 2 - 1) / 2) / hop
    signal -= _smooth(track, steps, np.sinc(offsets) / (1 - offsets**2)) * carrier


def _track(signal: Signal, window: NDArray[Any], hop: int) -> NDArray[Any]:
    """The weighted mean of ``signal`` in a Hann ``window``, every ``hop`` samples."""
    windows = sliding_window_view(signal, window.size)[::hop]
    return np.einsum("ij,j->i", windows, window.astype(np.complex64)) / (window.size / 2)


def _smooth(
    track: NDArray[Any], steps: NDArray[np.float64], response: NDArray[np.float64] | None = None
) -> NDArray[Any]:
    """The cosine terms that stand out in ``track``, summed at the fractional indices ``steps``.

    With a ``response``, only that many terms are looked at, and each is divided by it.
    """
    terms = fft.dct(track, norm="ortho")[: None if response is None else response.size]
    deviation = np.quantile(np.abs(terms), 1 / 4) / _QUARTILE_SIZES[np.iscomplexobj(track)]
    terms[np.abs(terms) < _SIGNIFICANCE * deviation] = 0
    terms /= 1 if response is None else response
    fine = fft.idct(terms, n=_REFINE * track.size, norm="ortho") * np.sqrt(_REFINE)
    return np.interp(steps * _REFINE + (_REFINE - 1) / 2, np.arange(fine.size), fine)
