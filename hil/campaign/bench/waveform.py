"""The samples that a point uploads, and what its channel makes of them."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from tankbench.datasets.channels import Propagated
from tankbench.instruments.drivers import true_peak
from tankbench.processing.measure.probes import Probe
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.transmitter import transmit

from ..config.campaign import Point


def waveform(point: Point) -> NDArray[np.float64]:
    """[n] the probe, or the frame with its Doppler, scaled so that the analogue peak is 1."""
    return _scaled(point.probe or point.frame, point.sample_rate_hz, point.signal.doppler)


def simulate_shot(point: Point, rng: np.random.Generator) -> Propagated:
    """What the hydrophones record of a point's frame, through its channel and no instruments."""
    assert point.channel is not None
    rate, lead_s = point.sample_rate_hz, point.signal.lead_s
    volts = waveform(point) * (point.signal.amplitude_vpp / 2)
    length = math.ceil((lead_s + point.recorded_s) * rate)
    return point.channel.apply(volts, rate, point.frame, rng, lead_s, length)


@lru_cache(maxsize=4)
def _scaled(sent: Frame | Probe, rate: float, doppler: float) -> NDArray[np.float64]:
    samples = sent.samples(rate) if isinstance(sent, Probe) else transmit(sent, rate, doppler)
    # A generator's filter draws peaks between the samples, and the limit must hold for those.
    samples /= true_peak(samples)
    samples.setflags(write=False)
    return samples
