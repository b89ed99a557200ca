"""One call from a frame and a channel to samples and their truth."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tankbench.processing import checks
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.transmitter import transmit

from .channel import Channel, Propagated
from .table import channel_from_table


def propagate(
    frame: Frame,
    channel: Channel | Mapping[str, Any] | None = None,
    sample_rate_hz: float = 192_000.0,
    *,
    seed: int | np.random.Generator = 0,
    lead_s: float = 0.1,
    trail_s: float = 0.1,
) -> Propagated:
    """Send ``frame`` with a peak of 1 through ``channel``, or the table that describes one.

    Parameters
    ----------
    frame : Frame
        With all its data known.
    channel : Channel or mapping, optional
        By default, four paths at an SNR of 30 dB.
    sample_rate_hz : float
    seed : int or numpy.random.Generator
        Draws the noise and any fading. **Calls with the same seed, as with none given, repeat the
        same noise**, so give each trial its own.
    lead_s, trail_s : float
        The time before the first arrival and after the last.

    Returns
    -------
    Propagated

    Examples
    --------
    >>> received = propagate(Frame(seed=1), {"doppler": 3e-4, "snr_db": 20, "hydrophones": 2})
    >>> received.samples.shape[1], received.truth["snr_db"]
    (2, 20.0)
    """
    if not isinstance(channel, Channel):
        channel = channel_from_table({} if channel is None else channel)
    if not isinstance(seed, np.random.Generator):
        seed = np.random.default_rng(checks.integer("seed", seed, 0, 2**63 - 1))
    quiet_s = checks.number("lead_s", lead_s, 0, 3600) + checks.number("trail_s", trail_s, 0, 3600)
    waveform = transmit(frame, sample_rate_hz)
    received_s = channel.motion.arrives_at(frame.duration_s + channel.tail_s)
    length = math.ceil((quiet_s + received_s) * sample_rate_hz)
    return channel.apply(waveform, sample_rate_hz, frame, seed, lead_s, length)
