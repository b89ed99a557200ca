import numpy as np
import pytest
from support.channels import RATE, band_power, error_db, response, send

DIRECT = {"delays_s": [0], "gains": [1]}
BAND_HZ = np.linspace(28_000, 36_000, 17)


def test_resonance_and_gain():
    table = DIRECT | {"transducer_resonance_hz": 31_000, "transducer_q": 8, "gain_db": -20}
    expected = 0.1 / (1 + 8j * (BAND_HZ / 31_000 - 31_000 / BAND_HZ))
    assert error_db(response(table, BAND_HZ)[:, 0], expected) < -70


def test_a_measured_curve():
    table = {"transducer_curve_hz": [20e3, 30e3, 40e3], "transducer_curve_db": [130, 145, 135]}
    level_db = np.where(BAND_HZ < 30e3, 1.5, -1) * (BAND_HZ - 30e3) / 1e3
    assert error_db(response(DIRECT | table, BAND_HZ)[:, 0], 10 ** (level_db / 20)) < -55


def test_clipping_gives_the_fourier_series_and_no_aliases():
    tone = np.sin(2 * np.pi * 31_000 * np.arange(RATE // 5) / RATE)
    heard = send(DIRECT | {"clip_level": 0.5}, tone, lead_s=0).samples[9600:28_800, 0]
    angle = np.arcsin(0.5)
    first = 2 / np.pi * (angle + np.sin(angle) * np.cos(angle))
    third = 4 / (3 * np.pi) * np.sin(angle) * np.cos(angle) ** 3
    assert band_power(heard, 30_900, 31_100) == pytest.approx(first**2 / 2, rel=2e-3)
    assert band_power(heard, 92_900, 93_100) == pytest.approx(third**2 / 2, rel=2e-2)
    # Clipping the samples themselves would fold the fifth harmonic to 37 kHz, at -27 dB.
    assert band_power(heard, 31_100, 38_000) < 1e-5 * first**2 / 2
