"""A transmitter and a channel that share no code with the product, and the ideal receiver.

Each path is the continuous waveform evaluated at its own delayed times, so nothing is resampled.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from tankbench import Frame

RATE_HZ = 96_000
SOUND_M_S = 1500.0
LEAD_S = 0.15
_FINE = 32  # table entries to a cycle of the band, which linear interpolation reads to -60 dB


@dataclass(frozen=True)
class Water:
    """The ranges from which a random channel is drawn."""

    paths: tuple[int, int] = (3, 6)
    spread_s: float = 0.009
    snr_db: float = 25.0
    path_scale: float = 0.0  # each path's own time scale lies within ± this
    wave_m: float = 0.0  # every second path rides a 4 s wave of half this height to all of it
    fading_hz: float = 0.0  # the rms Doppler spread of the half of each path's power that fades
    scale: float = 0.0
    acceleration_m_s2: float = 0.0
    tones_db: float | None = None  # three steady tones together, over the signal
    clip: float | None = None  # the recorder's full scale, over the signal's rms
    dropped: int = 0  # samples lost in the middle of the frame
    hydrophones: int = 1


@dataclass
class Channel:
    """One hydrophone's paths, drawn from ``water``."""

    water: Water
    rng: np.random.Generator
    count: int = field(init=False)

    def __post_init__(self) -> None:
        water, rng = self.water, self.rng
        self.count = count = int(rng.integers(water.paths[0], water.paths[1] + 1))
        sizes = rng.uniform(0.1, 0.9, count)
        sizes[rng.integers(count)] = 1
        self._gains = sizes / np.linalg.norm(sizes) * np.exp(2j * np.pi * rng.random(count))
        self._delays_s = np.r_[0, np.sort(rng.uniform(0, water.spread_s, count - 1))]
        self._scales = water.scale + water.path_scale * rng.uniform(-1, 1, count)
        self._waves_m = water.wave_m * rng.uniform(0.5, 1, count) * (np.arange(count) % 2)
        self._wave_phases = 2 * np.pi * rng.random(count)
        self._fades = water.fading_hz * rng.standard_normal((count, 8)), rng.random((count, 8))

    def delay_s(self, path: int, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """A path's delay at the receiver's ``times_s``."""
        phase = self._wave_phases[path]
        moved_m = self._waves_m[path] * (np.sin(np.pi / 2 * times_s + phase) - np.sin(phase))
        moved_m = moved_m - self.water.acceleration_m_s2 / 2 * times_s**2
        return self._delays_s[path] - self._scales[path] * times_s + moved_m / SOUND_M_S

    def gain(self, path: int, times_s: NDArray[np.float64]) -> NDArray[np.complex128]:
        """A path's complex gain at the receiver's ``times_s``."""
        if not self.water.fading_hz:
            return np.full(times_s.shape, self._gains[path])
        shifts_hz, turns = (part[path] for part in self._fades)
        coarse_s = np.linspace(times_s.min(), times_s.max(), 4000)
        fading = np.exp(2j * np.pi * (np.outer(coarse_s, shifts_hz) + turns)).sum(axis=1) / 8**0.5
        return self._gains[path] * (1 + np.interp(times_s, coarse_s, fading)) / 2**0.5


def sent_at(
    frame: Frame, cells: NDArray[np.complex128], times_s: NDArray[np.float64]
) -> NDArray[np.complex128]:
    """The analytic signal of ``cells`` [N, K] between two chirps, at rising ``times_s``."""
    low_hz, block_s = frame.center_hz - frame.bandwidth_hz / 2, frame.carriers / frame.bandwidth_hz
    pitch_s, prefix_s = block_s + frame.guard_s, frame.guard_s * (frame.guard == "cp")
    first_s, size = frame.preamble_s + frame.gap_s, _FINE * frame.carriers
    out = np.zeros(times_s.size, complex)
    for start_s in [0, first_s + len(cells) * pitch_s + frame.gap_s][: 1 + frame.postamble]:
        part = slice(*times_s.searchsorted([start_s, start_s + frame.preamble_s]))
        t = times_s[part] - start_s
        out[part] = np.exp(
            2j * np.pi * t * (low_hz + frame.bandwidth_hz * t / 2 / frame.preamble_s)
        )
    level = np.sqrt(np.mean(np.sum(np.abs(cells) ** 2, axis=1)))
    for block, values in enumerate(cells):
        start_s = first_s + block * pitch_s
        part = slice(*times_s.searchsorted([start_s, start_s + prefix_s + block_s]))
        t = times_s[part] - start_s - prefix_s
        table = fft.ifft(values / level, size, norm="forward")
        envelope = np.interp(t / block_s % 1 * size, np.arange(size + 1), np.r_[table, table[0]])
        out[part] = envelope * np.exp(2j * np.pi * low_hz * t)
    return out


def record(
    frame: Frame, cells: NDArray[np.complex128], water: Water, seed: int
) -> tuple[NDArray[np.float32], list[Channel]]:
    """[samples, hydrophones] a passband recording at ``RATE_HZ``, and its channels."""
    rng = np.random.default_rng(seed)
    channels = [Channel(water, rng) for _ in range(water.hydrophones)]
    times_s = np.arange(-LEAD_S, frame.duration_s + water.spread_s + LEAD_S, 1 / RATE_HZ)
    noise_rms = np.sqrt(RATE_HZ / 2 / frame.bandwidth_hz / 10 ** (water.snr_db / 10))
    columns = []
    for channel in channels:
        heard = noise_rms * rng.standard_normal(times_s.size)
        for path in range(channel.count):
            sent = sent_at(frame, cells, times_s - channel.delay_s(path, times_s))
            heard += 2**0.5 * (channel.gain(path, times_s) * sent).real
        if water.tones_db is not None:
            for tone_hz in frame.center_hz + frame.bandwidth_hz * rng.uniform(-0.48, 0.48, 3):
                size = np.sqrt(2 / 3 * 10 ** (water.tones_db / 10))
                heard += size * np.cos(2 * np.pi * (tone_hz * times_s + rng.random()))
        columns.append(heard if water.clip is None else heard.clip(-water.clip, water.clip))
    middle = round((LEAD_S + frame.duration_s * rng.uniform(0.4, 0.6)) * RATE_HZ)
    samples = np.delete(np.stack(columns, axis=1), np.s_[middle : middle + water.dropped], axis=0)
    return samples.astype(np.float32), channels


def ideal_snrs(frame: Frame, channels: list[Channel]) -> NDArray[np.float64]:
    """[N, K] the SNR of each cell for a receiver told the channel and all the other cells.

    It gathers all of a carrier's energy, with its prefix and echoes: the matched-filter bound.
    """
    block_s = frame.carriers / frame.bandwidth_hz
    prefix_s = frame.guard_s * (frame.guard == "cp")
    carriers_hz = frame.center_hz + frame.bandwidth_hz * (
        np.arange(frame.carriers) / frame.carriers - 0.5
    )
    nodes, weights = np.polynomial.legendre.leggauss(64)  # for paths 20 carriers apart
    energy = np.zeros((frame.blocks, frame.carriers))
    for channel in channels:
        for block, start_s in enumerate(frame.block_starts_s):
            arrivals_s = [
                start_s + channel.delay_s(path, np.array(start_s)) for path in range(channel.count)
            ]
            for p, q in zip(*np.triu_indices(channel.count), strict=True):
                pair_s = arrivals_s[p], arrivals_s[q]
                half_s = max(block_s + prefix_s - abs(pair_s[0] - pair_s[1]), 0) / 2
                t = max(pair_s) - prefix_s + half_s * (1 + nodes)
                lags_s = channel.delay_s(q, t) - channel.delay_s(p, t)
                gains = channel.gain(p, t) * channel.gain(q, t).conj() * weights * half_s / block_s
                overlap = gains @ np.exp(2j * np.pi * np.outer(lags_s, carriers_hz))
                energy[block] += overlap.real * (1 if p == q else 2)
    return energy * 10 ** (channels[0].water.snr_db / 10)
