"""Say what was seen, and what to check, when nothing is found or nothing decodes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tankbench.datasets.formats import Recording
from tankbench.processing.errors import InputError
from tankbench.processing.sync.front_end import Survey
from tankbench.processing.waveform.frame import Frame

_EXCERPT = 2048
_GUESSING = 0.35  # a bit error rate this high is hardly better than chance


def sighting(
    survey: Survey, recording: Recording, start_s: float, stop_s: float
) -> dict[str, float]:
    """The figures of a stretch of a recording that ``explain_nothing`` needs."""
    first = max(int(np.searchsorted(survey.times_s, start_s, "right")) - 1, 0)
    inside = slice(first, max(int(np.searchsorted(survey.times_s, stop_s)), first + 1))
    power = survey.band_power[inside]
    loudest_s = max(float(survey.times_s[inside][power.argmax()]), start_s)
    return {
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


def explain_nothing(sightings: Sequence[Mapping[str, float]], frame: Frame) -> str:
    """Why a file in which these were seen may have given no frame."""
    band = f"{frame.low_hz:g}-{frame.high_hz:g} Hz"
    loudest = max(sightings, key=lambda seen: seen["loud"])
    if not loudest["loud"] > 0:
        if loudest["not_finite"] > 0.5:
            return "No frame: most samples are NaN or infinite. Check what wrote the file."
        return f"No frame: the band {band} is silent. Check the wiring and --channels."
    quiet = max(min(seen["quiet"] for seen in sightings), loudest["loud"] * 1e-12)
    rise_db = 10 * math.log10(loudest["loud"] / quiet)
    correlation = max(seen["correlation"] for seen in sightings)
    seen = (
        f"No frame: best preamble correlation {correlation:.1f}, where {loudest['threshold']:.1f} "
        f"is needed; energy in {band} reaches {10 * math.log10(loudest['loud']):.0f} dB re 1, "
        f"{rise_db:.0f} dB above its quietest; the strongest sound is near "
        f"{loudest['strongest_hz']:.0f} Hz."
    )
    if correlation > loudest["threshold"]:
        check = "A preamble is there, but no payload beside it: check blocks, carriers and gap_s."
    elif rise_db > 6:
        check = (
            "Something is in the band but does not match: if frames were sent, check preamble, "
            "preamble_s, center_hz, bandwidth_hz and the sample rate. Long echoes need a longer "
            "preamble."
        )
    else:
        check = "If frames were sent, check center_hz, the sample rate, the level and --channels."
    return f"{seen} {check}"


def explain_garbage(scores: Sequence[Mapping[str, Any]], snr_db: float) -> str:
    """Why a frame that was found gave only errors with every method; empty if it did not."""
    rates = [s["ber"] if s.get("bits") else s.get("pilot_ber", math.nan) for s in scores]
    rates = [rate for rate in rates if not math.isnan(rate)]
    if not rates or min(rates) < _GUESSING:
        return ""
    seen = f"Found, but every method gets {min(rates):.0%} or more of the known bits wrong"
    if min(s.get("decision_mse_db", math.inf) for s in scores) < -10:
        return f"{seen} on a clean constellation: check symbols or seed, psk_order and center_hz."
    if snr_db < 3:
        return f"{seen} at an SNR of {snr_db:.0f} dB: raise the level, and check gap_s."
    return (
        f"{seen}: check carriers, guard, guard_s, gap_s and the symbols. Motion needs "
        "--doppler auto, and a max_doppler that covers it."
    )
