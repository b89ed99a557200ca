"""A few paths, each with its own delay and time scale: H(t, f) = Σ g·exp(j2πf·(β·t - τ))."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .numerics import TINY, Signal, phasors, power

MAX_PATHS = 14
_MAX_SCALE = 5e-4  # how far a path's scale may be from the clock's
_FINE = 8  # delays searched to a resolution cell


@dataclass(frozen=True)
class ChannelSamples:
    """``values`` [looks, F] are ``weights`` times H at ``times_s`` [looks, F], plus even noise.

    ``frequencies_hz`` [F] are evenly spaced, so delays are known within 1/spacing; they are
    taken to be later than ``earliest_s``.
    """

    values: Signal
    weights: Signal
    times_s: NDArray[np.float64]
    frequencies_hz: NDArray[np.float64]
    earliest_s: float

    def seen_s(self, look: int) -> float:
        """A sweep meets each frequency at its own time: it shows the delays of this instant."""
        turns = self.times_s[look] * self.frequencies_hz
        weights = power(self.weights[look]) + TINY
        return float(np.gradient(turns, self.frequencies_hz) @ weights / weights.sum())


@dataclass(frozen=True)
class PathFit:
    """Gains, delays at ``epoch_s``, and scales. ``misfit`` is the share of power unexplained."""

    gains: NDArray[np.complex128]
    delays_s: NDArray[np.float64]
    scales: NDArray[np.float64]
    epoch_s: float
    misfit: float = 1.0

    def waves(self, times_s: NDArray[np.float64], frequencies_hz: NDArray[np.float64]) -> Signal:
        """[paths, ..., F] each path's response at unit gain, for ``times_s`` [..., F or 1]."""
        lags_s = np.multiply.outer(self.scales, times_s - self.epoch_s)
        lags_s -= self.delays_s.reshape(-1, *[1] * times_s.ndim)
        return phasors(lags_s * frequencies_hz)


def grow(sounding: ChannelSamples, start: NDArray[np.float64], least: float) -> PathFit:
    """From ``start`` [delays, scales], add paths while each has ``least`` of the power."""
    epoch_s = float(sounding.times_s.mean())
    paths, residual = PathFit(start[0] + 0j, start[0], start[1], epoch_s), sounding.values
    if start.size:
        paths, residual = _adjust(sounding, start[0], start[1], epoch_s, 4)
    most = min(start.shape[1] + 3, MAX_PATHS) if start.size else MAX_PATHS
    while paths.gains.size < most and paths.misfit > 3 * least:
        delay_s, scale, share = _strongest(sounding, residual, epoch_s)
        if share * residual.size < 16 or share * paths.misfit < least:
            break
        delays_s, scales = np.r_[paths.delays_s, delay_s], np.r_[paths.scales, scale]
        more, rest = _adjust(sounding, delays_s, scales, epoch_s, 2 if scales.size < 9 else 1)
        if not more.misfit < paths.misfit:
            break
        paths, residual = more, rest
    return paths


def _strongest(
    sounding: ChannelSamples, residual: Signal, epoch_s: float
) -> tuple[float, float, float]:
    """The delay and scale that explain the most of ``residual``, and how much of it that is."""
    frequencies_hz = sounding.frequencies_hz
    count, spacing_hz = frequencies_hz.size, frequencies_hz[1] - frequencies_hz[0]
    size = fft.next_fast_len(_FINE * count)
    step_s = 1 / (size * spacing_hz)
    responses = fft.ifft(residual * sounding.weights.conj(), size, norm="forward")
    powers = power(responses)
    look, peak = np.unravel_index(powers.argmax(), powers.shape)
    first = round(sounding.earliest_s / step_s)
    peak = (peak - first) % size + first
    # Follow that peak to the other looks at each scale, in steps of a sixteenth of a turn.
    times_s = sounding.times_s.mean(axis=1)
    apart_s = times_s - times_s[look]
    step = 1 / (16 * frequencies_hz[-1] * max(np.abs(apart_s).max(), 1e-9))
    side = min(int(_MAX_SCALE / step), 4000)
    scales = step * np.arange(-side, side + 1)
    moves_s = -np.outer(scales, apart_s)
    moves = np.rint(moves_s / step_s).astype(int)
    turns = frequencies_hz.mean() * moves_s - moves * (count - 1) / 2 / size
    sums = (responses[np.arange(len(apart_s)), (peak + moves) % size] * phasors(turns)).sum(axis=1)
    best = int(np.abs(sums).argmax())
    share = abs(sums[best]) ** 2 / (power(sounding.weights).sum() * power(residual).sum() + TINY)
    lead_s = sounding.seen_s(int(look)) - epoch_s if side else 0.0
    return peak * step_s + scales[best] * lead_s, scales[best], float(share)


def _adjust(
    sounding: ChannelSamples,
    delays_s: NDArray[np.float64],
    scales: NDArray[np.float64],
    epoch_s: float,
    steps: int,
) -> tuple[PathFit, Signal]:
    """Gauss-Newton on the delays and scales, with the best gains for each trial."""
    frequencies_hz, count = sounding.frequencies_hz, delays_s.size
    target = sounding.values.ravel()
    total = float(power(target).sum()) + TINY
    slopes = np.stack(
        np.broadcast_arrays(
            frequencies_hz.mean() - frequencies_hz, frequencies_hz * (sounding.times_s - epoch_s)
        )
    ).reshape(2, 1, -1)
    units = np.sqrt(np.mean(slopes**2, axis=2)) + TINY
    factors = np.concatenate([np.ones_like(slopes[:1]), 1j * slopes / units[..., None]])
    factors = (factors * sounding.weights.ravel()).astype(np.complex64)
    best = PathFit(np.zeros(count, complex), delays_s, scales, epoch_s, np.inf), sounding.values
    for step in range(steps + 1):
        waves = PathFit(best[0].gains, delays_s, scales, epoch_s).waves(
            sounding.times_s, frequencies_hz
        )
        columns = (factors[: 3 if step < steps else 1] * waves.reshape(count, -1)).reshape(
            -1, target.size
        )
        adjoint = columns.conj()
        gram = (adjoint @ columns.T).astype(np.complex128)
        ridge = (1e-5 * gram[0, 0].real + TINY) * np.eye(count)
        inverse = np.linalg.inv(gram[:count, :count] + ridge)
        gains = inverse @ (adjoint[:count] @ target)
        residual = target - gains.astype(np.complex64) @ columns[:count]
        misfit = float(power(residual).sum()) / total
        if not misfit < best[0].misfit:
            break
        best = PathFit(gains, delays_s, scales, epoch_s, misfit), residual.reshape(best[1].shape)
        if step == steps:
            break
        both = np.tile(gains, 2)
        free = gram[count:, count:] - gram[count:, :count] @ inverse @ gram[:count, count:]
        normal = (both.conj()[:, None] * free * both).real
        normal += np.diag(1e-3 * np.diag(normal) + 1e-3 * misfit * total + TINY)
        change = np.linalg.solve(normal, (both.conj() * (adjoint[count:] @ residual)).real)
        change = np.clip(change, -0.7, 0.7).reshape(2, count) / (2 * np.pi * units)
        delays_s, scales = delays_s + change[0], scales + change[1]
    return best
