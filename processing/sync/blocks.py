"""A frame's blocks, resampled onto the transmitter's clock and cut free of their prefixes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..dsp.baseband import Baseband
from ..waveform.frame import Frame
from .timing import Timing


@dataclass(frozen=True)
class Blocks:
    """One hydrophone's blocks, mixed down so that carrier k is bin k of a transform.

    Attributes
    ----------
    samples : complex array [N, width]
        With a prefix, the width is one period. With zero padding it is more, and the filter bank
        overlap-adds the rest.
    period : int
        Samples to a block, at least K.
    lead : int
        The sample at which a block's time is 0.

    Examples
    --------
    >>> tone = np.exp(2j * np.pi * 3 * np.arange(8) / 8, dtype=np.complex64)
    >>> int(np.abs(spectra(Blocks(tone[None], period=8, lead=0))).argmax())
    3
    """

    samples: NDArray[np.complex64]
    period: int
    lead: int


def block_period(frame: Frame, stop_band_hz: tuple[float, float]) -> int:
    """Samples to a block: enough that nothing within ``stop_band_hz`` aliases onto a carrier."""
    width_hz = max(stop_band_hz[1] - frame.low_hz, frame.high_hz - stop_band_hz[0])
    count = max(int(np.ceil(width_hz * frame.block_s)), frame.carriers, 48)
    return int(fft.next_fast_len(count, real=True))


def cut_blocks(
    baseband: Baseband,
    row: int,
    frame: Frame,
    start_s: float,
    doppler: float,
    timing: Timing,
    period: int,
    numbers: slice | NDArray[Any] = slice(None),
) -> Blocks:
    """The blocks ``numbers`` of a frame whose main arrival is ``start_s`` into ``baseband``."""
    rate_hz = period / frame.block_s
    lead = round((timing.reference_s - timing.first_s) * rate_hz)
    width = period + (frame.guard == "zp") * round((timing.last_s - timing.first_s) * rate_hz)
    blocks_s = frame.block_starts_s[numbers]
    starts_s = start_s + (blocks_s + (timing.reference_s - lead / rate_hz)) / (1 + doppler)
    samples = baseband.resample(row, starts_s, doppler, rate_hz, width, frame.low_hz)
    if frame.guard == "zp" and frame.has_preamble and blocks_s[0] == frame.payload_span_s[0]:
        # With little or no gap, the first window would reach back into the preamble.
        samples[0, : max(0, round((-frame.gap_s - timing.first_s) * rate_hz))] = 0
    return Blocks(samples, period, lead)


def spectra(blocks: Blocks) -> NDArray[np.complex64]:
    """[N, period] one FFT of each block, after overlap-adding any zero padding."""
    samples, period = blocks.samples, blocks.period
    lead = blocks.lead % period
    folded = np.concatenate([samples[:, lead:period], samples[:, :lead]], 1, dtype=np.complex64)
    for start in range(period, samples.shape[1], period):
        head, tail = samples[:, start : start + lead], samples[:, start + lead : start + period]
        folded[:, period - lead :][:, : head.shape[1]] += head
        folded[:, : tail.shape[1]] += tail
    return fft.fft(folded, overwrite_x=True, norm="forward")
