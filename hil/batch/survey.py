"""What a stretch of a recording holds in place of a frame."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from tankbench.datasets.formats import Recording
from tankbench.processing.consistency import preamble_hint
from tankbench.processing.errors import InputError
from tankbench.processing.settings import Settings
from tankbench.processing.sync.front_end import Survey
from tankbench.processing.waveform.frame import Frame

from ..results.findings.notes import SOUND_DB

_EXCERPT = 2048  # samples in each spectrum


def survey_figures(
    survey: Survey,
    recording: Recording,
    frames: Sequence[Frame],
    settings: Settings,
    start_s: float,
    stop_s: float,
) -> dict[str, Any]:
    """The figures of a stretch of a recording that ``no_frame_note`` needs."""
    first = max(int(np.searchsorted(survey.times_s, start_s, "right")) - 1, 0)
    inside = slice(first, max(int(np.searchsorted(survey.times_s, stop_s)), first + 1))
    power = survey.band_power[inside]
    loudest_s = max(float(survey.times_s[inside][power.argmax()]), start_s)
    hint = None
    if power.max() > 10 ** (SOUND_DB / 10) * power.min():
        with contextlib.suppress(InputError):
            hint = preamble_hint(recording, frames[0], settings, start_s, stop_s)
    return {
        "hint": hint.note if hint else "",
        "correlation": float(survey.correlation[inside].max()),
        "threshold": survey.threshold,
        "quiet": float(power.min()),
        "loud": float(power.max()),
        "strongest_hz": _strongest_hz(recording, np.linspace(start_s, stop_s, 4, False), loudest_s),
    }


def _strongest_hz(recording: Recording, times_s: Any, loudest_s: float) -> float:
    """Where the spectrum of a few excerpts peaks, DC aside."""
    count, rate_hz = min(_EXCERPT, recording.length), recording.sample_rate_hz
    power = np.zeros(count)
    for time_s in [*times_s, loudest_s]:
        start = min(max(int(time_s * rate_hz), 0), recording.length - count)
        try:
            samples = np.nan_to_num(recording.read(start, start + count), posinf=0, neginf=0)
        except InputError:
            continue
        samples = (samples - samples.mean(axis=0)) * np.hanning(count)[:, None]
        power += np.sum(np.abs(np.fft.fft(samples, axis=0)) ** 2, axis=1)
    offset_hz = float(np.fft.fftfreq(count, 1 / rate_hz)[power.argmax()])
    return abs(offset_hz) if recording.center_hz is None else recording.center_hz + offset_hz
