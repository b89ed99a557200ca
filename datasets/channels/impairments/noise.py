"""Noise at a stated in-band level: white, ocean-coloured, impulsive or recorded."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from tankbench.processing import checks
from tankbench.processing.errors import ConfigError
from tankbench.processing.measure.result import HeardNoise
from tankbench.processing.waveform.frame import Frame

from ..stage import Stage, filtered, ranged
from .measured_noise import band_levels, noise_like
from .recorded_noise import check_recording, recorded_noise

DEFAULT_SNR_DB = 30.0
_OWN_KINDS = ("measured", "residual")
NoiseKind = Literal["white", "ocean", "impulsive", "recording", "measured", "residual", "none"]


def ocean_density(frequencies_hz: Any, wind_m_s: float, shipping: float) -> Any:
    """Turbulence, shipping, wind and thermal noise in µPa²/Hz, by Coates's formulas."""
    khz = np.asarray(frequencies_hz) / 1e3
    log = np.log10(khz)
    levels_db = (
        17 - 30 * log,
        40 + 20 * (shipping - 0.5) + 26 * log - 60 * np.log10(khz + 0.03),
        50 + 7.5 * math.sqrt(wind_m_s) + 20 * log - 40 * np.log10(khz + 0.4),
        -15 + 20 * log,
    )
    return sum(10 ** (level_db / 10) for level_db in levels_db)


@dataclass(frozen=True)
class Noise(Stage):
    """Noise whose power within the occupied band is set by ``snr_db`` or by ``noise_rms``.

    Unless it was measured, it is independent between hydrophones, and equally strong at each.
    """

    noise: NoiseKind = "white"
    snr_db: float | None = ranged(None, -100, 300)
    noise_rms: float | None = ranged(None, 1e-15, 1e9)
    wind_m_s: float = ranged(5.0, 0, 50)
    shipping: float = ranged(0.5, 0, 1)
    impulse_rate_hz: float = ranged(20.0, 1e-3, 1e4)
    impulse_s: float = ranged(2e-4, 1e-7, 0.1)
    impulse_share: float = ranged(0.9, 0, 1)
    noise_file: str | None = None

    def __post_init__(self) -> None:
        checks.choice("noise", self.noise, get_args(NoiseKind))
        super().__post_init__()
        if self.noise_rms is not None and self.snr_db is not None:
            raise ConfigError("both snr_db and noise_rms are given; keep one of them.")
        if (self.noise == "recording") != (self.noise_file is not None):
            raise ConfigError('give noise_file with noise = "recording", and only with it.')

    def check(self, frame: Frame, has_own: Callable[[], bool]) -> None:
        """Refuse a recording that misses the frame's band, or measured noise that is absent."""
        if self.noise in _OWN_KINDS and not has_own():
            raise ConfigError(
                f'noise = "{self.noise}" needs model = "uwa-channels", with files that tankbench '
                "saved; choose another kind of noise."
            )
        if self.noise_file is not None:
            check_recording(Path(self.noise_file), frame)

    def draw(
        self,
        powers: NDArray[np.float64],
        length: int,
        rate: float,
        frame: Frame,
        rng: np.random.Generator,
        own: Mapping[str, HeardNoise],
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """[hydrophones, length] noise for signals of the given ``powers``, and its truth."""
        shape = (powers.size, length)
        measured, snr_db = own.get(self.noise), self.snr_db
        if snr_db is None:
            snr_db = DEFAULT_SNR_DB
            if measured:
                snr_db = -10 * math.log10(band_levels(measured, frame).mean())
        rms = self.noise_rms or math.sqrt(powers.mean() / 10 ** (snr_db / 10))
        truth: dict[str, Any] = {"noise": self.noise, "noise_rms": 0.0, "snr_db": None}
        if self.noise == "none" or rms == 0:
            return np.zeros(shape, np.float32), truth | {"hydrophone_snr_db": [None] * powers.size}

        def ratio_db(power: float) -> float | None:
            return round(10 * math.log10(power / rms**2), 9) if power > 0 else None

        truth |= {
            "noise_rms": rms,
            "snr_db": ratio_db(powers.mean()),
            "hydrophone_snr_db": [ratio_db(power) for power in powers],
        }
        if measured:
            levels = band_levels(measured, frame)
            ratios = powers * levels.mean() / levels
            truth["hydrophone_snr_db"] = [ratio_db(power) for power in ratios]
            return noise_like(measured, length, rate, frame, rng) * np.float32(rms), truth
        if self.noise_file is not None:
            unit, source = recorded_noise(Path(self.noise_file), shape, rate, frame, rng)
            return unit * np.float32(rms), truth | source
        samples = rng.standard_normal(shape, np.float32)
        if self.noise == "ocean":
            samples = self._coloured(samples, rate, frame)
        elif self.noise == "impulsive":
            for row in samples:
                row *= self._bursts(length, rate, rng)
        samples *= np.float32(rms * math.sqrt(rate / 2 / frame.occupied_bandwidth_hz))
        return samples, truth

    def _coloured(
        self, white: NDArray[np.float32], rate: float, frame: Frame
    ) -> NDArray[np.float32]:
        # The density grows without bound toward 0 Hz, where a preamplifier would cut it off.
        floor_hz = frame.occupied_hz[0] / 4
        grid_hz = np.geomspace(floor_hz, rate / 2, 512)
        band_hz = np.linspace(*frame.occupied_hz, 512)
        density = ocean_density(grid_hz, self.wind_m_s, self.shipping)
        density /= ocean_density(band_hz, self.wind_m_s, self.shipping).mean()
        return filtered(white, rate, lambda hz: np.interp(hz, grid_hz, np.sqrt(density)))

    def _bursts(self, length: int, rate: float, rng: np.random.Generator) -> NDArray[np.float32]:
        """[length] an envelope of mean square 1: a floor, and bursts at Poisson instants."""
        width = max(1, round(self.impulse_s * rate))
        per_sample = self.impulse_rate_hz / rate
        starts = rng.integers(-width + 1, length, rng.poisson(per_sample * (length + width - 1)))
        edges = np.bincount(starts.clip(0), minlength=length + 1)
        edges -= np.bincount((starts + width).clip(max=length), minlength=length + 1)
        active = np.cumsum(edges[:length])
        variance = 1 - self.impulse_share + self.impulse_share * active / (per_sample * width)
        return np.sqrt(variance).astype(np.float32)
