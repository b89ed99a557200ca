"""The ``[sounding]`` table: what ``tankbench sound`` sends in place of the frame."""

import dataclasses
from dataclasses import dataclass
from typing import Literal

from tankbench.processing import checks
from tankbench.processing.errors import ConfigError
from tankbench.processing.measure.probes import SWEEP, Probe
from tankbench.processing.waveform.frame import Frame

from .settings import Signal

LEVEL = "sounding.level_db"  # the label of a shot's level, below the highest
# A probe's duration x bandwidth: less shows no decay, and more is over a frame's limit of cells.
_TIME_BANDWIDTH = (256, 1 << 19)


@dataclass(frozen=True)
class Sounding:
    """Each point gets ``levels`` shots, ``step_db`` apart, up to ``top_vpp``."""

    probe: Literal["sweep", "m-sequence"] = "sweep"
    band_hz: tuple[float, ...] = ()
    duration_s: float | None = None
    listen_s: float = 2.5
    lead_s: float = 0.25
    levels: int = 8
    step_db: float = 3.0
    top_vpp: float | None = None

    def __post_init__(self) -> None:
        for edge_hz in self.band_hz:
            checks.number("an edge of band_hz", edge_hz, 0, 1e8, above=True)
        if self.band_hz and (len(self.band_hz) != 2 or self.band_hz[0] >= self.band_hz[1]):
            raise ConfigError(f"band_hz is {list(self.band_hz)}; give [lowest, highest].")
        if self.duration_s is not None:
            checks.number("duration_s", self.duration_s, 0, 60, above=True)
        checks.number("listen_s", self.listen_s, 0.01, 60)
        checks.number("lead_s", self.lead_s, 0.01, 60)
        checks.integer("levels", self.levels, 1, 30)
        checks.number("step_db", self.step_db, 0.5, 20)
        if self.top_vpp is not None:
            checks.number("top_vpp", self.top_vpp, 1e-6, 1000)

    @property
    def levels_db(self) -> list[float]:
        """From the quietest up, so that a wrong connection shows before the loudest is sent."""
        return [0.0 - self.step_db * n for n in reversed(range(self.levels))]

    def probe_for(self, frame: Frame) -> Probe:
        """The probe, by default of the ``frame``'s band."""
        low_hz, high_hz = self.band_hz or (
            max(frame.occupied_hz[0], frame.spacing_hz),
            frame.occupied_hz[1],
        )
        # Echoes that outlast an m-sequence wrap around it.
        least_s = self.duration_s or (1.0 if self.probe == SWEEP else self.listen_s)
        if not _TIME_BANDWIDTH[0] <= least_s * (high_hz - low_hz) <= _TIME_BANDWIDTH[1]:
            shortest_s, longest_s = (size / (high_hz - low_hz) for size in _TIME_BANDWIDTH)
            raise ConfigError(
                f"[sounding]: a probe of {least_s:g} s does not suit a band of "
                f"{high_hz - low_hz:g} Hz; set duration_s from {shortest_s:.3g} to {longest_s:.3g}."
            )
        return Probe(self.probe, low_hz, high_hz, least_s)

    def signal_at(self, signal: Signal, level_db: float) -> Signal:
        """How the probe is played at one level."""
        amplitude_vpp = (self.top_vpp or signal.amplitude_vpp) * 10 ** (level_db / 20)
        return dataclasses.replace(
            signal,
            amplitude_vpp=amplitude_vpp,
            doppler=0.0,
            lead_s=self.lead_s,
            listen_s=self.listen_s,
        )
