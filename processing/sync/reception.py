"""A synchronised frame: what every demodulator starts from."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..dsp.baseband import Baseband
from ..waveform.frame import Frame
from .blocks import Blocks
from .timing import Timing, path_power


@dataclass(frozen=True)
class Hydrophone:
    """One hydrophone's view of a frame.

    ``number`` counts the recording's channels from 1; ``row`` is its row in the baseband.
    ``start_s`` is the main arrival of the preamble, from the baseband's first sample. ``profile``
    is the power at ``delays_s`` from that arrival. ``noise_power`` is in-band, in the baseband's
    units; it and the linear ``snr`` are NaN where the recording has no silence near the frame.
    """

    number: int
    row: int
    start_s: float
    timing: Timing
    blocks: Blocks
    noise_power: float
    snr: float
    delays_s: NDArray[np.float64]
    profile: NDArray[np.float64]


@dataclass(frozen=True)
class Reception:
    """The samples of one frame, and what the front end measured on them.

    ``frame`` holds the layout and the pilots, and no other symbol. ``baseband`` covers the frame
    with a margin, at unit mean power. ``hydrophones`` are those that heard the preamble; ``dead``
    numbers the rest. ``doppler`` is the scale removed from the blocks, and ``measured_doppler``
    the scale found, which differs only when resampling is off.
    """

    frame: Frame
    baseband: Baseband
    hydrophones: tuple[Hydrophone, ...]
    dead: tuple[int, ...]
    doppler: float
    measured_doppler: float

    @property
    def best(self) -> Hydrophone:
        """The hydrophone with the highest SNR."""
        return max(self.hydrophones, key=lambda one: -1 if math.isnan(one.snr) else one.snr)

    @property
    def start_s(self) -> float:
        """The main arrival at the first hydrophone that heard it, from the recording's start."""
        return self.baseband.first / self.baseband.rate_hz + self.hydrophones[0].start_s

    @property
    def snr_db(self) -> float:
        """In-band SNR, the mean over the hydrophones in use."""
        snr = sum(one.snr for one in self.hydrophones) / len(self.hydrophones)
        return math.nan if math.isnan(snr) else 10 * math.log10(max(snr, 1e-3))

    def echoes(self) -> tuple[float, float]:
        """The span that holds 98% of the paths' power, and the share of it outside the guard."""
        one = self.best
        power = path_power(one.profile)
        found = np.flatnonzero(power)
        if not found.size:
            return math.nan, math.nan
        delays_s, arrived = one.delays_s[found], np.concatenate([[0], power[found].cumsum()])
        first, last = delays_s[arrived[1:].searchsorted([0.01 * arrived[-1], 0.99 * arrived[-1]])]
        slack, start = 2 / self.frame.bandwidth_hz, one.timing.first_s
        low, high = arrived[
            delays_s.searchsorted([start - slack, start + self.frame.guard_s + slack])
        ]
        return float(last - first), float(1 - (high - low) / arrived[-1])
