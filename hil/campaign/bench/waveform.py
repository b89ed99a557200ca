"""The samples that a point uploads."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from tankbench.instruments.drivers import true_peak
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.transmitter import transmit

from ..config.campaign import Point


def waveform(point: Point) -> NDArray[np.float64]:
    """[n] the frame with its injected Doppler, scaled so that the analogue signal peaks at 1."""
    return _scaled(point.frame, point.sample_rate_hz, point.signal.doppler)


@lru_cache(maxsize=4)
def _scaled(frame: Frame, rate: float, doppler: float) -> NDArray[np.float64]:
    samples = transmit(frame, rate, doppler)
    # A generator's filter draws peaks between the samples, and the limit must hold for those.
    samples /= true_peak(samples)
    samples.setflags(write=False)
    return samples
