"""One frame boiled down to what its plots need, small enough to keep with the results."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from tankbench.processing.sync.blocks import Blocks
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.symbols import UNKNOWN, constellation, decide

if TYPE_CHECKING:
    from ...batch.examine import Example

_COLUMNS, _ROWS = 360, 128  # of the spectrogram
_MOST_SYMBOLS = 2000  # in a constellation
_MOST_BLOCKS, _MOST_CARRIERS = 32, 64  # cells of the error map
_MOST_DELAYS = 700
_PADDING, _REACH = 8, 4  # the Doppler search's steps to a carrier spacing, and its spacings
_FACTS = {"methods", "layout", "known", "hydrophone", "flat_peaks", "extent"}
_FACTS |= {"detections_s", "guard_from_s"}
_ARRAYS = {"spectrogram_db", "delays_s", "profile_db", "blocks", "residual_doppler", "symbols"}
_ARRAYS |= {"wrong", "error_db", "learning_db", "learning_symbols"}


@dataclass(frozen=True)
class Portrait:
    """``facts`` can be written as JSON. ``arrays`` that hold every method have it as first axis."""

    facts: dict[str, Any]
    arrays: dict[str, NDArray[Any]]

    def __post_init__(self) -> None:
        if absent := (_FACTS - self.facts.keys()) | (_ARRAYS - self.arrays.keys()):
            raise ValueError(f"a portrait lacks {', '.join(sorted(absent))}")


def _decibels(power: NDArray[Any]) -> NDArray[np.float32]:
    return np.asarray(10 * np.log10(np.maximum(power, 1e-30)), np.float32)


def _starts(size: int, most: int) -> NDArray[np.intp]:
    return np.linspace(0, size, min(size, most), endpoint=False).astype(np.intp)


def _pooled(values: NDArray[Any], starts: NDArray[np.intp], axis: int) -> NDArray[Any]:
    """Means between ``starts`` along an axis."""
    sizes = np.diff(starts, append=values.shape[axis])
    sums = np.add.reduceat(values, starts, axis)
    return np.asarray(np.moveaxis(np.moveaxis(sums, axis, -1) / sizes, -1, axis))


def _spectrogram(example: "Example", channel: int) -> tuple[NDArray[np.float16], list[float]]:
    """[frequency, time] dB below the peak, around the band; and its extent in s and Hz."""
    frame, rate_hz = example.frame, example.sample_rate_hz
    samples = example.samples[:, channel]
    size = fft.next_fast_len(max(16, round(_ROWS * rate_hz / (3 * frame.bandwidth_hz))))
    size = min(size, len(samples))
    count = int(np.clip(2 * len(samples) // size, 1, 4 * _COLUMNS))
    starts = np.linspace(0, len(samples) - size, count).astype(np.intp)
    frequencies_hz = fft.fftfreq(size, 1 / rate_hz) + (example.center_hz or 0.0)
    shown = np.abs(frequencies_hz - frame.center_hz) <= 1.5 * frame.bandwidth_hz
    bins = np.flatnonzero(shown & (frequencies_hz >= 0))
    bins = bins[np.argsort(frequencies_hz[bins])]
    window, columns = np.hanning(size).astype(np.float32), []
    for group in np.split(starts, _starts(count, _COLUMNS)[1:]):
        pieces = np.nan_to_num(
            np.stack([samples[at : at + size] for at in group]), posinf=0, neginf=0
        )
        pieces -= pieces.mean(axis=1, keepdims=True) * (example.center_hz is None)
        columns.append(
            np.mean(np.abs(fft.fft(pieces * window)[:, bins]).astype(float) ** 2, axis=0)
        )
    power = np.transpose(columns)
    times_s = example.offset_s + np.array([size / 4, len(samples) - size / 4]) / rate_hz
    extent = [*times_s.tolist(), *frequencies_hz[bins[[0, -1]]].tolist()]
    return _decibels(power / (power.max() or 1)).astype(np.float16), extent


def _flat_peaks(example: "Example", channel: int) -> float:
    """The share of the blocks' samples that sit at their very highest or lowest value."""
    times_s = example.result.start_s - example.offset_s + np.array(example.frame.payload_span_s)
    start, stop = np.maximum(times_s * example.sample_rate_hz, 0).astype(int)
    values = example.samples[start:stop, channel].real
    if values.size < 4000:
        return 0.0
    return float(np.mean((values == values.max()) | (values == values.min())))


def _residual_doppler(blocks: Blocks, frame: Frame, block: int) -> float:
    """The time scale left in a block: that at which its carriers best match the sent symbols."""
    known = np.flatnonzero(frame.sent[block] != UNKNOWN)
    known = known[_starts(len(known), 256)]
    if len(known) < 48:
        return math.nan
    spectrum = fft.fft(blocks.samples[block], _PADDING * blocks.period)
    shifts = np.arange(-_REACH * _PADDING, _REACH * _PADDING + 1)
    scale = (frame.low_hz + known * frame.spacing_hz) / frame.center_hz
    index = _PADDING * known + np.rint(np.outer(shifts, scale)).astype(np.intp)
    products = (
        spectrum.take(index + _PADDING, mode="wrap") * spectrum.take(index, mode="wrap").conj()
    )
    turns = (
        np.exp(1j * np.angle(products))
        * constellation(frame.psk_order)[frame.sent[block, known]].conj()
    )
    match = np.abs(turns.mean(axis=1))
    peak = int(match.argmax())
    if match[peak] < 4 / math.sqrt(len(known)) or not 4 <= peak < len(shifts) - 4:
        return math.nan
    # The peak is flat on top, so its flanks place it better than its highest point.
    near = slice(max(peak - _PADDING, 0), peak + _PADDING + 1)
    weights = np.maximum(match[near] - match[peak] / 2, 0)
    shift = np.average(shifts[near], weights=weights) / _PADDING
    return float(shift * frame.spacing_hz / frame.center_hz)


def _errors(soft: NDArray[np.complex128], frame: Frame) -> dict[str, NDArray[Any]]:
    """Constellations, error maps and learning curves of ``soft`` [methods, N, K-1]."""
    decided = decide(soft, frame.psk_order)
    wanted = np.where(frame.sent == UNKNOWN, decided, frame.sent)
    power = np.abs(soft - constellation(frame.psk_order)[wanted]) ** 2
    cells = _pooled(power, _starts(frame.blocks, _MOST_BLOCKS), 1)
    cells = _pooled(cells, _starts(frame.carriers - 1, _MOST_CARRIERS), 2)
    power[:, 1::2] = power[:, 1::2, ::-1].copy()  # into the order of the sweep
    size = frame.sent.size
    starts = np.unique(np.append(0, np.geomspace(8, max(size, 8), 36)[:-1] // 8 * 8)).astype(
        np.intp
    )
    starts = starts[starts < size]
    payload = np.flatnonzero(~frame.pilot_mask) if frame.pilots < size else np.arange(size)
    chosen = payload[_starts(len(payload), _MOST_SYMBOLS)]
    symbols = soft.reshape(len(soft), -1)[:, chosen]
    return {
        "symbols": np.clip(np.stack([symbols.real, symbols.imag], 1), -99, 99).astype(np.float16),
        "wrong": (decided != wanted).reshape(len(soft), -1)[:, chosen],
        "error_db": _decibels(cells),
        "learning_db": _decibels(_pooled(power.reshape(len(soft), -1), starts, 1)),
        "learning_symbols": starts + np.diff(starts, append=size) / 2,
    }


def portray(example: "Example") -> Portrait:
    """The portrait of a decoded frame, as its best hydrophone heard it."""
    frame, result, reception = example.frame, example.result, example.result.reception
    if reception is None or not result.soft:
        raise ValueError("it no longer decodes")
    best = reception.best
    spectrogram, extent = _spectrogram(example, best.number - 1)
    spans_s = {"blocks": frame.payload_span_s}
    if result.status != "no_preamble":
        spans_s["preamble"] = (0.0, frame.preamble_s)
    if frame.postamble and result.status != "no_postamble":
        spans_s["postamble"] = (frame.duration_s - frame.preamble_s, frame.duration_s)
    delays, blocks = _starts(len(best.profile), _MOST_DELAYS), _starts(frame.blocks, _MOST_BLOCKS)
    facts = {
        "methods": list(result.soft),
        "layout": frame.layout(),
        "known": bool((frame.sent != UNKNOWN).all()),
        "hydrophone": int(best.number),
        "flat_peaks": max(_flat_peaks(example, one.number - 1) for one in reception.hydrophones),
        "extent": extent,
        "detections_s": {
            name: [result.start_s + time_s / (1 + reception.measured_doppler) for time_s in span]
            for name, span in spans_s.items()
        },
        "guard_from_s": float(best.timing.first_s),
    }
    arrays = {
        "spectrogram_db": spectrogram,
        "delays_s": _pooled(best.delays_s, delays, 0),
        "profile_db": _decibels(np.maximum.reduceat(best.profile, delays) / best.profile.max()),
        "blocks": blocks,
        "residual_doppler": np.array([_residual_doppler(best.blocks, frame, n) for n in blocks]),
    }
    return Portrait(facts, arrays | _errors(np.stack(list(result.soft.values())), frame))
