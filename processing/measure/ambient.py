"""The noise that goes with a measured channel: beside the frame, and beneath it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..dsp.arrays import TINY, Signal
from ..estimate.covariance import Looks, estimate_noise, looks_in, quiet_spans
from ..reception import Reception
from ..sync.rejection import Surroundings, silent_spans
from .result import HeardNoise
from .signals import Signals
from .spreading import SpreadingFit

_MOST_BANDS = 64
_MOST_VALUES = 1 << 17  # of a residual, which then gives each band's level to a few percent


def _in_bands(
    looks: Looks, rate_hz: float, mix_hz: float, gains: NDArray[np.float64]
) -> HeardNoise:
    noise = estimate_noise(looks, _MOST_BANDS, np.full(gains.size, TINY))
    return HeardNoise(
        mix_hz + noise.cycles * rate_hz, noise.covariance / np.outer(gains, gains) / rate_hz
    )


def beside(reception: Reception, band_hz: tuple[float, float]) -> HeardNoise | None:
    """The noise in the quiet before, within and after a frame; None if it has no such quiet."""
    baseband, frame, heard = reception.baseband, reception.frame, reception.hydrophones
    samples, gains = (
        baseband.samples[[one.row for one in heard]],
        np.array([one.gain for one in heard]),
    )
    start = round(reception.best.start_s * baseband.rate_hz)
    sides = silent_spans(
        frame, baseband, start, Surroundings((), baseband.first + samples.shape[1])
    )
    low, high = ((hz - baseband.mix_hz) / baseband.rate_hz for hz in band_hz)
    if not (quiet := quiet_spans(samples, sides[0] + sides[1], high - low)):
        return None
    noise = _in_bands(
        looks_in(samples, quiet, (low, high)), baseband.rate_hz, baseband.mix_hz, gains
    )
    first, stop = max(quiet, key=lambda span: span[1] - span[0])
    kept = (samples[:, first:stop].T / gains).astype(np.complex64)
    return HeardNoise(
        noise.frequencies_hz, noise.covariance, kept, baseband.rate_hz, baseband.mix_hz
    )


def beneath(
    fits: Sequence[SpreadingFit], signals: Signals, gains: NDArray[np.float64]
) -> HeardNoise:
    """What the ``fits`` leave unexplained, with the share that they took up put back."""
    residuals: Signal = np.array([fit.residual / np.float32(1 - fit.filled) ** 0.5 for fit in fits])
    count, edge = residuals.shape[1], signals.width_hz / 2 / signals.rate_hz
    length = min(count, _MOST_VALUES // len(fits)) // 8
    spans = [(int(at), int(at) + length) for at in np.linspace(0, count - length, 8)]
    return _in_bands(
        looks_in(residuals, spans, (-edge, edge)), signals.rate_hz, signals.center_hz, gains
    )


def band_powers(noise: HeardNoise, bandwidth_hz: float) -> NDArray[np.float64]:
    """[hydrophones] its power in the whole band."""
    return np.einsum("bhh->h", noise.covariance).real / len(noise.covariance) * bandwidth_hz
