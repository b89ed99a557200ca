"""Each stage of the receiver by itself, on arrays.

``samples`` is [n] or [n, hydrophones]: real passband, or complex baseband around ``center_hz``.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .demod.combiner import combine
from .demod.filterbank import filter_bank
from .demod.methods import demodulate
from .dsp.baseband import Baseband
from .dsp.downconvert import Downconverter
from .dsp.resample import interpolate
from .dsp.source import ArraySource
from .errors import ConfigError
from .settings import Settings
from .sync.blocks import Blocks
from .sync.detect import Detector
from .sync.front_end import Found, receptions
from .waveform.frame import Frame
from .waveform.symbols import decide, to_bits

__all__ = [
    "Blocks",
    "combine",
    "decide",
    "demodulate",
    "detect",
    "downconvert",
    "filter_bank",
    "interpolate",
    "synchronise",
    "to_bits",
]

_DEFAULTS = Settings()


def downconvert(
    samples: ArrayLike,
    sample_rate_hz: float,
    frame: Frame,
    settings: Settings = _DEFAULTS,
    *,
    center_hz: float | None = None,
) -> Baseband:
    """The band of the frame and its preamble as complex baseband, for every hydrophone."""
    return _convert(ArraySource(samples, sample_rate_hz, center_hz), frame, settings)[1]


def _convert(
    source: ArraySource, frame: Frame, settings: Settings
) -> tuple[Downconverter, Baseband]:
    if source.length == 0:
        raise ConfigError("samples is empty.")
    converter = Downconverter(frame, source.sample_rate_hz, source.center_hz, settings.max_doppler)
    length = converter.length(source)
    return converter, converter.convert(source, range(source.channels), 0, length).cut(0, length)


def detect(
    samples: ArrayLike,
    sample_rate_hz: float,
    frame: Frame,
    settings: Settings = _DEFAULTS,
    *,
    center_hz: float | None = None,
) -> list[NDArray[np.float64]]:
    """For each hydrophone, [peaks, 2]: each preamble's or postamble's rough time and strength."""
    converter, baseband = _convert(ArraySource(samples, sample_rate_hz, center_hz), frame, settings)
    detector = Detector(frame, converter, settings)
    found = [detector.peaks(baseband, row)[0] for row in range(len(baseband.samples))]
    return [
        np.array([(p.index / baseband.rate_hz, p.strength) for p in peaks if p.sure]).reshape(-1, 2)
        for peaks in found
    ]


def synchronise(
    samples: ArrayLike,
    sample_rate_hz: float,
    frame: Frame,
    settings: Settings = _DEFAULTS,
    *,
    center_hz: float | None = None,
) -> list[Found]:
    """Each frame's ``status``, ``start_s`` and ``reception``, which is resampled and cut."""
    return list(receptions(ArraySource(samples, sample_rate_hz, center_hz), frame, settings))
