"""From the captures of one point's probes to each hydrophone's figures."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tankbench.datasets.formats import open_recording
from tankbench.processing.dsp.arrays import Signal, power
from tankbench.processing.estimate.noise import cross_spectra
from tankbench.processing.measure.decay import Decay, decay_of
from tankbench.processing.measure.probes import Transfer, deconvolve
from tankbench.processing.measure.statistics import delay_variance_s2, soft_band

from ..campaign.bench.waveform import waveform
from ..campaign.config.campaign import Point

Floats = NDArray[np.float64]

_BINS = 48  # across the band, for the frequency response and the noise
_BANDS_AN_OCTAVE, _FEWEST_BANDS = 3, 4  # for the reverberation time
_QUIET_SHARE = 0.9  # of the time before the firing: filters ring ahead of a signal
# A gain this far from that of the quietest shots is not linear. A digitizer's ranges differ by up
# to 0.3 dB among themselves, and a sine that is clipped by 1.2 dB loses this much.
LINEAR_DB = 0.5
_SURE_DB = 0.15  # the standard error of a gain that may serve as the reference
_USABLE_DB = 10.0  # below the best SNR: carriers that are worse hold most of a frame's errors
GUARD_DB = -20.0  # of the echoes' energy that may fall outside the guard, as `check` has it


class ProbeShot(NamedTuple):
    """One level's channel, the ``noise`` [hydrophones, bins] in V² and what was sent in V²."""

    amplitude_vpp: float
    transfer: Transfer
    noise: Floats
    sent_power: float
    clipped: Sequence[int]


@dataclass(frozen=True)
class Sounded:
    """One hydrophone at one point: a row of each table, or several, and its impulse response."""

    figures: dict[str, Any]
    bands: list[dict[str, float]]
    spectrum: list[dict[str, float]]
    levels: list[dict[str, float]]
    response: Signal | None = None
    delays_s: Floats | None = None
    decay: Decay | None = None


def read_shot(point: Point, path: Path) -> ProbeShot:
    """The channel in the capture of a ``point`` that has a probe."""
    probe = point.probe
    assert probe is not None
    with open_recording(path) as capture:
        volts = capture.read(0, capture.length)
        rate_hz, metadata = capture.sample_rate_hz, capture.metadata
    sent, fired_s = waveform(point) * (point.signal.amplitude_vpp / 2), metadata["trigger_s"]
    quiet = volts[: max(int(_QUIET_SHARE * fired_s * rate_hz), 2)]
    edges_hz = np.linspace(probe.low_hz, probe.high_hz, _BINS + 1)
    return ProbeShot(
        point.signal.amplitude_vpp,
        deconvolve(probe, sent, point.sample_rate_hz, volts, rate_hz, fired_s),
        np.einsum("bhh->hb", cross_spectra((quiet - quiet.mean(axis=0)).T, rate_hz, edges_hz)).real,
        float(np.mean(sent**2)),
        metadata["levels"]["clipped_samples"],
    )


def _response(shot: ProbeShot, n: int, low_hz: float, high_hz: float) -> tuple[Signal, float]:
    hz = shot.transfer.frequencies_hz
    return shot.transfer.response(n, soft_band((hz - (low_hz + high_hz) / 2) / (high_hz - low_hz)))


def _decay(shot: ProbeShot, n: int, low_hz: float, high_hz: float) -> Decay | None:
    response, step_s = _response(shot, n, low_hz, high_hz)
    return decay_of(power(response).astype(float), step_s)


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if 0 < ratio < math.inf else math.nan


def _linearity(
    shots: Sequence[ProbeShot], decays: Sequence[Decay | None]
) -> tuple[Floats, int | None]:
    """Each level's gain against that of the quietest sure one, and the first that is not linear."""
    gains_db, errors_db = np.full((2, len(shots)), np.nan)
    for n, decay in enumerate(decays):
        if decay:
            energy, count = decay.energies.sum(), decay.cut - decay.first
            # Neighbouring samples share their noise, which doubles these variances.
            error = math.sqrt(4 * energy * decay.noise + 2 * count * decay.noise**2) / energy
            gains_db[n], errors_db[n] = _decibels(energy), _decibels(1 + error)
    if not (sure := np.flatnonzero(errors_db < _SURE_DB)).size:
        return gains_db * np.nan, None
    gains_db -= gains_db[sure[0]]
    gains_db[: sure[0]] = np.nan
    bent = np.flatnonzero(np.abs(gains_db) > LINEAR_DB)
    return gains_db, int(bent[0]) if bent.size else None


def sounded(shots: Sequence[ProbeShot], n: int, band_hz: tuple[float, float]) -> Sounded:
    """Hydrophone ``n``, from 0, at the loudest of the ``shots`` that is linear."""
    decays = [_decay(shot, n, *band_hz) for shot in shots]
    changes_db, bent = _linearity(shots, decays)
    levels = [
        {
            "amplitude_vpp": shot.amplitude_vpp,
            "gain_change_db": float(change_db),
            "clipped_samples": shot.clipped[n],
        }
        for shot, change_db in zip(shots, changes_db, strict=True)
    ]
    chosen = len(shots) - 1 if bent is None else bent - 1
    shot, decay, width_hz = shots[chosen], decays[chosen], band_hz[1] - band_hz[0]
    if decay is None:
        note = "The probe was not heard. Check the wiring and the amplitude."
        return Sounded({"note": note}, [], [], levels)
    response, step_s = _response(shot, n, *band_hz)
    spectrum = _spectrum(shot, n, decay, band_hz)
    gains_db, snrs_db = np.transpose([(one["gain_db"], one["snr_db"]) for one in spectrum])
    # With no noise to measure, as from a coarse digitizer, the gain alone decides.
    merit_db = gains_db if np.isnan(snrs_db).any() else snrs_db
    usable = np.flatnonzero(np.nan_to_num(merit_db, nan=-999) >= np.nanmax(merit_db) - _USABLE_DB)
    gain = float(np.mean(np.nan_to_num([10 ** (one["gain_db"] / 10) for one in spectrum])))
    shown = np.count_nonzero(~np.isnan(changes_db[: chosen + 1])) > 1
    figures = {
        "rt60_s": decay.rt60_s,
        "rms_delay_spread_s": math.sqrt(delay_variance_s2(decay.energies, step_s, width_hz)),
        "snr_db": _decibels(gain * shot.sent_power / (shot.noise[n].sum() or math.nan)),
        "decay_range_db": decay.range_db,
        "guard_s": decay.time_to(GUARD_DB),
        "gain_db": _decibels(gain),
        "noise_db": _decibels(shot.noise[n].sum()),
        "usable_low_hz": band_hz[0] + usable[0] * width_hz / _BINS,
        "usable_high_hz": band_hz[0] + (usable[-1] + 1) * width_hz / _BINS,
        "amplitude_vpp": shot.amplitude_vpp,
        "linear_vpp": shot.amplitude_vpp if shown else math.nan,
        "nonlinear_vpp": math.nan if bent is None else shots[bent].amplitude_vpp,
        "note": " ".join(_notes(decay, response.size, shots, n, bent)),
    }
    count = max(round(_BANDS_AN_OCTAVE * math.log2(band_hz[1] / band_hz[0])), _FEWEST_BANDS)
    bands = []
    for low_hz, high_hz in itertools.pairwise(np.geomspace(*band_hz, count + 1).tolist()):
        own = _decay(shot, n, low_hz, high_hz)
        rt60_s, range_db = (own.rt60_s, own.range_db) if own else (math.nan, math.nan)
        bands.append(
            {"low_hz": low_hz, "high_hz": high_hz, "rt60_s": rt60_s, "decay_range_db": range_db}
        )
    delays_s = shot.transfer.first_s + np.arange(response.size) * step_s
    return Sounded(figures, bands, spectrum, levels, response, delays_s, decay)


def _spectrum(
    shot: ProbeShot, n: int, decay: Decay, band_hz: tuple[float, float]
) -> list[dict[str, float]]:
    """The gain, the noise and the SNR in each bin. The response's own noise is left out."""
    gains = shot.transfer.band_gains(n, decay.cut * decay.step_s, _BINS)
    step_hz = (band_hz[1] - band_hz[0]) / _BINS
    return [
        {
            "frequency_hz": band_hz[0] + (k + 1 / 2) * step_hz,
            "gain_db": _decibels(gain),
            "noise_db_hz": _decibels(noise / step_hz),
            "snr_db": _decibels(gain * shot.sent_power / _BINS / (noise or math.nan)),
        }
        for k, (gain, noise) in enumerate(zip(gains.tolist(), shot.noise[n].tolist(), strict=True))
    ]


def _notes(
    decay: Decay, count: int, shots: Sequence[ProbeShot], n: int, bent: int | None
) -> list[str]:
    notes = []
    if decay.cut > _QUIET_SHARE**2 * count and decay.curve_db[decay.cut - decay.first] > GUARD_DB:
        notes.append(
            "The echoes outlast the record, so the times are lower bounds; raise listen_s."
        )
    elif math.isnan(decay.rt60_s):
        notes.append(
            "No decay of 10 dB stands above the noise: there is little reverberation, or it needs "
            "a longer or louder probe."
        )
    if bent is not None and shots[bent].clipped[n]:
        notes.append("It is the digitizer that clips at the higher levels; widen range_v.")
    return notes
