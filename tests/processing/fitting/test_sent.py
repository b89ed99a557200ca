"""A sent waveform gives back the frame that made it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import resample_poly
from support.signals import literal_waveform

from tankbench import Frame, Settings, transmit
from tankbench.processing.dsp.source import ArraySource
from tankbench.processing.fitting.fit import fit_description
from tankbench.processing.fitting.result import Guess

BASE = Frame(8000, 4000, 128, 6, pilots=20, seed=3)
COHERENT = {"scheme": "coherent", "pilots": 250}


def fit(samples, rate, center_hz=None, **guess):
    return fit_description(ArraySource(samples, rate, center_hz), Guess(guess), Settings())


def rounded(samples):
    return np.round(samples / np.abs(samples).max() * 32_000) / 32_768


@pytest.mark.parametrize("rate", [24_000, 22_050])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"guard": "zp", "gap_s": 0, "psk_order": 8},
        {"carriers": 100, "center_hz": 7345, "guard_s": 0.00731, "psk_order": 2},
        {"blocks": 1, "psk_order": 16, "carriers": 256},
        {"carriers": 12, "guard_s": 0.001, "pilots": 3},
    ],
)
def test_the_papers_kind_of_frame_is_recovered_from_a_sum_of_cosines(changes, rate):
    frame = replace(BASE, **changes)
    chirps, blocks = literal_waveform(frame, np.arange(int(frame.duration_s * rate) + 1) / rate)
    assert fit(rounded(8 * chirps + blocks), rate, pilots=frame.pilots).frame == frame


@pytest.mark.parametrize(
    "changes",
    [
        {"constellation": "16qam", "pilot_spacing": 4, "null_edges": 10, "null_center": 1},
        {"constellation": "64qam", "training_blocks": 1, "guard": "zp", "preamble": "none"},
        {"training_blocks": 1, "silence_s": 0.003, "preamble": "hfm-down"},
        {"training_blocks": 1, "scheme": "time-differential", "chirp_band_hz": (5000, 9000)},
    ],
)
def test_a_grid_frame_is_recovered_with_no_hints(changes):
    frame = replace(BASE, **COHERENT | changes)
    found = fit(rounded(transmit(frame, 24_000)), 24_000)
    assert found.frame == frame
    assert any("Which cells are pilots?" in question for question in found.questions)


def test_answers_in_the_guess_are_used_and_not_asked_again():
    frame = replace(BASE, **COHERENT, pilot_spacing=8, training_blocks=2, psk_order=2)
    answers = {"scheme": "coherent", "pilot_spacing": 8, "training_blocks": 2, "guard_s": 0.02}
    found = fit(transmit(frame, 24_000), 24_000, **answers)
    assert (found.frame, found.questions) == (frame, [])
    assert "guard_s: 0.016 (measured; the guess had 0.02)" in str(found)


@pytest.mark.parametrize("passband", [False, True])
def test_a_textbook_modem_with_a_running_oscillator_is_read(passband):
    """An inverse FFT at baseband, with nulls, a comb of pilots and a noise-like preamble."""
    rng, used = np.random.default_rng(0), np.r_[-26:0, 1:27]
    cells = (rng.choice([-3, -1, 1, 3], (20, 52, 2)) @ [1, 1j]) / np.sqrt(10)
    cells[:, ::5] = 4 / 3
    bins = np.zeros((20, 64), complex)
    bins[:, used] = cells
    blocks = np.fft.ifft(bins)[:, np.r_[-16:64]].ravel()
    preamble = resample_poly(np.exp(2j * np.pi * rng.random(150)), 4, 3) / 9
    samples = np.concatenate([preamble, np.zeros(80), blocks])
    if passband:
        samples = resample_poly(np.pad(samples, 40), 12, 1, window=("kaiser", 8))
        samples = (samples * np.exp(2j * np.pi * 9100 / 48_000 * np.arange(samples.size))).real
    frame = (fit(samples, 48_000) if passband else fit(samples, 4000, 9100.0)).frame
    assert (frame.blocks, frame.spacing_hz, frame.guard_s) == (20, 62.5, 0.004)
    assert (frame.occupied_hz[0], frame.constellation) == (9100 - 26 * 62.5, "16qam")
    sent = frame.cells.roles[0] != 0
    assert (frame.cells.roles[:, sent] == np.where(np.arange(52) % 5, 2, 1)).all()
    values = frame.cells.values[:, sent]
    assert np.abs(values / values[:, :1] * 4 / 3 - cells).max() < 0.05
