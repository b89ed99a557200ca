"""Doubly spread water that shares no code with the product: rays, each with micro-paths.

A micro-path has a delay, a complex gain and a time scale of its own. The sent waveform is read at
each one's own instants, so nothing here is a tapped delay line.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

SOUND_M_S = 1500.0
_FINE = 48  # table entries to a cycle of the band, which linear interpolation reads to -65 dB


@dataclass(frozen=True)
class Water:
    """The micro-paths. Their ``sines`` are those of their angles from the array's broadside."""

    delays_s: np.ndarray
    gains: np.ndarray
    shifts_hz: np.ndarray
    sines: np.ndarray
    center_hz: float
    scale: float = 0.0
    acceleration_m_s2: float = 0.0

    @classmethod
    def draw(cls, seed, center_hz, doppler_hz, span_s=0.01, rays=6, each=20, **motion):
        """The first ray is steady, and ``doppler_hz`` is the RMS spread of all."""
        rng = np.random.default_rng(seed)
        starts_s = np.r_[0, np.sort(rng.uniform(0.1, 1, rays - 1))] * span_s
        powers = np.r_[1, rng.uniform(0.3, 1, rays - 1)] * np.exp(-1.5 * starts_s / span_s)
        ray = np.r_[0, np.repeat(np.arange(1, rays), each)]
        scattered = ray > 0
        delays_s = starts_s[ray] + scattered * rng.exponential(0.04 * span_s, ray.size)
        gains = np.sqrt(powers[ray] / np.where(scattered, each, 1) / powers.sum())
        shifts = scattered * (0.4 * rng.standard_normal(rays)[ray] + rng.standard_normal(ray.size))
        sines = rng.uniform(-0.5, 0.5, rays)[ray] + scattered * rng.normal(0, 0.03, ray.size)
        shifts *= doppler_hz / _deviation(shifts, gains**2)
        gains = gains * np.exp(2j * np.pi * rng.random(ray.size))
        return cls(delays_s, gains, shifts, sines, center_hz, **motion)

    @property
    def rms_delay_spread_s(self):
        return _deviation(self.delays_s, np.abs(self.gains) ** 2)

    @property
    def doppler_spread_hz(self):
        return _deviation(self.shifts_hz, np.abs(self.gains) ** 2)

    def carry(self, sent, rate_hz, bandwidth_hz, hydrophones=1, spacing_m=0.1, lead_s=0.2):
        """[n, hydrophones] the passband ``sent``, heard ``lead_s`` into a recording at its rate."""
        size = 2 * fft.next_fast_len(sent.size // 2 + round(lead_s * rate_hz), real=True)
        middle, half = round(self.center_hz * size / rate_hz), int(bandwidth_hz * size / rate_hz)
        bins, mix_hz = (
            np.arange(max(-half, -middle), min(half, size // 2 - middle)),
            middle * rate_hz / size,
        )
        table = np.zeros(fft.next_fast_len(_FINE * half), np.complex64)
        table[bins] = fft.rfft(sent, size)[middle + bins] / size
        table, count = fft.ifft(table, norm="forward"), fft.next_fast_len(3 * half)
        times_s = np.arange(count) * size / count / rate_hz - lead_s
        moved_s = self.scale * times_s + self.acceleration_m_s2 / SOUND_M_S * times_s**2 / 2
        spectra = np.zeros((hydrophones, size // 2 + 1), complex)
        places_s = np.arange(hydrophones)[:, None] * spacing_m / SOUND_M_S
        for delay_s, gain, shift_hz, sine in zip(
            self.delays_s, self.gains, self.shifts_hz, self.sines, strict=True
        ):
            early_s = moved_s + shift_hz / self.center_hz * times_s - delay_s
            whole, part = np.divmod((times_s + early_s) * table.size * rate_hz / size, 1)
            low, high = (table.take(whole.astype(int) + n, mode="wrap") for n in (0, 1))
            heard = (low + part * (high - low)) * np.exp(2j * np.pi * mix_hz * (early_s - lead_s))
            across = np.exp(-2j * np.pi * places_s * sine * (middle + bins) * rate_hz / size)
            spectra[:, middle + bins] += gain * fft.fft(heard, norm="forward")[bins] * across
        return fft.irfft(spectra, size, norm="forward").T


def _deviation(values, weights):
    mean = np.average(values, weights=weights)
    return float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def with_noise(heard, rate_hz, frame, snr_db, seed, lead_s=0.2):
    """``heard`` with white noise, ``snr_db`` below the blocks within the frame's band."""
    begin, end = (round((lead_s + time_s) * rate_hz) for time_s in frame.payload_span_s)
    level = np.mean(heard[begin:end] ** 2) / 10 ** (snr_db / 10)
    deviation = np.sqrt(level * rate_hz / 2 / frame.occupied_bandwidth_hz)
    return heard + deviation * np.random.default_rng(seed).standard_normal(heard.shape)


def error_db(replayed, true, rate_hz, band_hz):
    """How far ``replayed`` [n] is from ``true`` [m] in a band, after one delay and one gain."""
    size = fft.next_fast_len(max(replayed.size, true.size), real=True)
    hz = fft.rfftfreq(size, 1 / rate_hz)
    inside = (hz >= band_hz[0]) & (hz <= band_hz[1])
    ours, theirs = (fft.rfft(one, size)[inside] for one in (replayed, true))
    cross = theirs * ours.conj()
    lag = np.abs(fft.ifft(cross, 16 * cross.size)).argmax()
    lags = (lag + np.linspace(-1, 1, 41))[:, None] / 16 / cross.size
    best = np.abs(np.exp(2j * np.pi * lags * np.arange(cross.size)) @ cross).max()
    return float(
        10 * np.log10(1 - best**2 / np.vdot(ours, ours).real / np.vdot(theirs, theirs).real)
    )
