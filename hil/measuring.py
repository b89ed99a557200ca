"""One call that measures a frame's channel: from samples, from a recording, or from a row."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from tankbench.datasets.descriptions.frame_file import load_frame
from tankbench.datasets.formats import open_recording
from tankbench.processing.dsp.source import ArraySource
from tankbench.processing.errors import ConfigError, InputError
from tankbench.processing.measure.measurement import measure_in
from tankbench.processing.measure.result import ChannelMeasurement
from tankbench.processing.settings import Settings
from tankbench.processing.waveform.frame import Frame


def measure_channel(
    source: ArrayLike | str | os.PathLike[str],
    sample_rate_hz: float | None = None,
    frame: Frame | str | os.PathLike[str] | None = None,
    settings: Settings | None = None,
    *,
    center_hz: float | None = None,
    index: int = 0,
    row: int | Mapping[str, Any] | None = None,
) -> ChannelMeasurement:
    """Measure the time-varying impulse response through which a frame was heard.

    Parameters
    ----------
    source : array [n] or [n, hydrophones], or path
        Samples, a recording that states its rate, or with ``row`` a results folder.
    sample_rate_hz : float, optional
        For samples.
    frame : Frame or path, optional
        What was sent. Symbols that it lacks are decided. Captures and results carry their own.
    settings : Settings, optional
        For finding and synchronising the frame. Results have their own.
    center_hz : float, optional
        The frequency that complex samples were mixed down from.
    index : int
        Which of the frames in the samples or the recording, from 0.
    row : int, Series or dict, optional
        A row of frames.csv: its number from 0, or the row itself.

    Returns
    -------
    ChannelMeasurement

    Examples
    --------
    >>> from tankbench import Frame, propagate
    >>> frame = Frame(seed=1)
    >>> heard = propagate(frame, {"delays_s": [0, 0.004], "gains": [1, 1], "snr_db": 20})
    >>> channel = measure_channel(heard.samples, heard.sample_rate_hz, frame)
    >>> round(channel.rms_delay_spread_s, 4), channel.axes["response"]
    (0.002, ('times_s', 'hydrophones', 'delays_s'))
    """
    described = load_frame(frame) if isinstance(frame, str | os.PathLike) else frame
    if not isinstance(source, str | os.PathLike):
        if sample_rate_hz is None or described is None or row is not None:
            raise ConfigError("samples need their sample_rate_hz and their frame, and take no row.")
        return measure_in(
            ArraySource(source, sample_rate_hz, center_hz), described, settings, index
        )
    if (sample_rate_hz, center_hz) != (None, None):
        raise ConfigError("a file states its own rate and centre; give the description as frame=.")
    if row is not None:
        from .plotting import receive_row

        _, chosen, received = receive_row(source, row, described)
        if isinstance(received.channel, str):
            raise InputError(f"row {chosen.name}: {received.channel}")
        return received.channel
    if Path(source).is_dir():
        raise ConfigError(f"{source} is a folder; give row, to choose a frame of its frames.csv.")
    with open_recording(source) as recording:
        if not (described := described or recording.frame):
            raise ConfigError(
                f"{source} does not say what was sent; give its description as frame=."
            )
        return measure_in(recording, described, settings, index)
