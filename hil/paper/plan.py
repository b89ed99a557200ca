"""What is run: the channels, the methods, the grid that tunes them, and the swept points."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

SAMPLE_RATE_HZ = 192_000.0
SYMBOLS = 8192

# The point that each sweep holds while it varies one of the three.
CARRIERS, DOPPLER, SNR_DB = 1024, 3e-4, 30.0

CHANNELS: dict[str, dict[str, Any]] = {
    "four-path": {"model": "four-path"},
    "paper": {"model": "paper"},
    "paper-fading": {"model": "paper", "fading": True},
}


class Method(NamedTuple):
    """One of the receiver's demodulators, with its fe where that is not the carrier spacing."""

    demodulator: str
    offset_hz: float | None
    label: str


METHODS = {
    "single": Method("single", None, "Single FFT"),
    "pfft": Method("pfft", None, "P-FFT"),
    "ffft": Method("ffft", None, "F-FFT, fe = carrier spacing"),
    "ffft-19.2": Method("ffft", 19.2, "F-FFT, fe = 19.2 Hz"),
    "psfft": Method("psfft", 19.2, "PS-FFT"),
}


class Tuning(NamedTuple):
    """The two settings that the paper leaves open and that decide whether its loop converges."""

    step: float
    max_gradient: float


GRID = tuple(
    itertools.starmap(Tuning, itertools.product((0.003, 0.01, 0.03, 0.1, 0.2), (3.0, 30.0)))
)


class Condition(NamedTuple):
    """One simulated condition."""

    channel: str
    carriers: int
    doppler: float
    snr_db: float

    @property
    def methods(self) -> tuple[str, ...]:
        """The curve with no Doppler is the single FFT's alone."""
        return tuple(METHODS) if self.doppler else ("single",)


@dataclass(frozen=True)
class SweepPlan:
    """The values of the three sweeps, and the frames that each point takes."""

    channels: tuple[str, ...]
    dopplers: tuple[float, ...]
    carriers: tuple[int, ...]
    snrs_db: tuple[float, ...]
    frames: int
    tuning_frames: int

    def sweeps(self) -> list[tuple[str, Condition]]:
        """Each sweep's name with each of its points. One point belongs to all three."""
        held = [Condition(channel, CARRIERS, DOPPLER, SNR_DB) for channel in self.channels]
        return [
            *(("doppler", one._replace(doppler=value)) for one in held for value in self.dopplers),
            *(
                ("carriers", one._replace(carriers=value, doppler=doppler))
                for one in held
                for doppler in (DOPPLER, 0.0)
                for value in self.carriers
            ),
            *(("snr", one._replace(snr_db=value)) for one in held for value in self.snrs_db),
        ]

    def points(self, carriers: int) -> list[Condition]:
        """The distinct points with this many carriers, which can share a waveform."""
        return list(dict.fromkeys(one for _, one in self.sweeps() if one.carriers == carriers))


FULL = SweepPlan(
    channels=tuple(CHANNELS),
    dopplers=(1e-6, 3e-6, 1e-5, 2e-5, 3e-5, 5e-5, 7e-5, 1e-4, 1.5e-4, 2e-4, 2.5e-4, 3e-4),
    carriers=(64, 128, 256, 512, 1024, 2048),
    snrs_db=(10.0, 15.0, 20.0, 25.0, 30.0),
    frames=100,
    tuning_frames=25,
)
QUICK = SweepPlan(
    channels=("four-path", "paper"),
    dopplers=(1e-6, 1e-4, 3e-4),
    carriers=(64, 256, 1024, 2048),
    snrs_db=(10.0, 20.0, 30.0),
    frames=6,
    tuning_frames=2,
)
