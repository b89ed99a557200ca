"""A frame's blocks, resampled onto the transmitter's clock and cut free of their prefixes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..dsp.baseband import Baseband
from ..waveform.frame import Frame
from .timing import Timing


@dataclass(frozen=True)
class Blocks:
    """One hydrophone's ``samples`` [N, width], mixed down by f0.

    A block lasts ``period`` samples and its time 0 is at sample ``lead``. With a prefix, the width
    is one period; with zero padding it is more, and the filter bank overlap-adds the rest.
    """

    samples: NDArray[np.complex64]
    period: int
    lead: int


def block_period(frame: Frame, stop_band_hz: tuple[float, float]) -> int:
    """Samples to a block: enough that nothing within ``stop_band_hz`` aliases onto a carrier."""
    width_hz = max(stop_band_hz[1] - frame.low_hz, frame.high_hz - stop_band_hz[0])
    return int(fft.next_fast_len(max(int(np.ceil(width_hz * frame.block_s)), 48), real=True))


def cut_blocks(
    baseband: Baseband,
    row: int,
    frame: Frame,
    start_s: float,
    doppler: float,
    timing: Timing,
    period: int,
) -> Blocks:
    """The blocks of the frame whose main arrival begins ``start_s`` into ``baseband``."""
    rate_hz = period / frame.block_s
    lead = round((timing.reference_s - timing.first_s) * rate_hz)
    width = period + (frame.guard == "zp") * round((timing.last_s - timing.first_s) * rate_hz)
    sent_s = frame.block_starts_s + (timing.reference_s - lead / rate_hz)
    starts_s = start_s + sent_s / (1 + doppler)
    samples = baseband.resample(row, starts_s, doppler, rate_hz, width, frame.low_hz)
    if frame.guard == "zp":
        # With little or no gap, the first window would reach back into the preamble.
        samples[0, : max(0, round((-frame.gap_s - timing.first_s) * rate_hz))] = 0
    return Blocks(samples, period, lead)
