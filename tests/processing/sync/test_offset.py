"""A carrier offset, told apart from a time scale."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from tankbench import Frame, Settings, propagate, receive, score
from tankbench.processing.estimate.scale.offset import OffsetEstimator

RATE = 48_000
BAND = {"center_hz": 12_000, "bandwidth_hz": 4000, "carriers": 256, "guard_s": 0.008, "seed": 1}
COMB = {"scheme": "coherent", "pilot_spacing": 4}
LAYOUTS = {
    "the paper's": {"pilots": 100},
    "comb": COMB | {"guard": "zp", "constellation": "16qam"},
    "no preamble": COMB | {"preamble": "none"},
    "chirps both ways": COMB | {"postamble_waveform": "lfm-down"},
    "down, then up": COMB | {"preamble": "lfm-down", "postamble_waveform": "lfm"},
    "in time": {"scheme": "time-differential", "training_blocks": 1},
}


def mistuned(frame, spacings, doppler=0.0, **settings):
    samples = propagate(frame, {"snr_db": 25, "doppler": doppler}, RATE, seed=2).samples[:, 0]
    turns = spacings * frame.spacing_hz * np.arange(samples.size) / RATE
    samples = (signal.hilbert(samples) * np.exp(2j * np.pi * turns)).real
    return receive(samples, RATE, frame, Settings("single", **settings))


@pytest.mark.parametrize(("spacings", "doppler"), [(0.6, 0), (1, 5e-4), (-3.3, -1e-3)])
@pytest.mark.parametrize("name", LAYOUTS)
def test_an_offset_and_a_scale_are_both_measured_with_no_setting(name, spacings, doppler):
    frame = Frame(**BAND | LAYOUTS[name])
    (result,) = mistuned(frame, spacings, doppler)
    assert result.reception.offset_hz / frame.spacing_hz == pytest.approx(spacings, abs=0.04)
    assert result.reception.doppler == pytest.approx(doppler, abs=4e-5)
    assert score(result.soft["single"], frame).ber < 5e-3


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_time_scale_is_not_taken_for_an_offset(name):
    (result,) = mistuned(Frame(**BAND | LAYOUTS[name]), 0, 2e-3)
    assert result.reception.offset_hz == 0


@pytest.mark.parametrize("postamble", [True, False])
def test_acceleration_of_a_carrier_spacing_a_block_is_not_taken_for_an_offset(postamble):
    frame = Frame(carriers=2048, blocks=4, postamble=postamble, seed=1, **LAYOUTS["in time"])
    heard = propagate(frame, {"doppler": 1e-3, "acceleration_m_s2": -1.4}, 2 * RATE, seed=1)
    (result,) = receive(heard.samples, 2 * RATE, frame, Settings("single"))
    assert result.reception.offset_hz == 0


def test_the_shift_that_acceleration_gives_a_training_block_is_no_offset():
    paths = {"delays_s": [0, 0.002], "gains": [1, 0.4], "snr_db": 25, "doppler": 5e-3}
    for seed, acceleration_m_s2 in enumerate([0.4, 0.7, 1, -1, -0.8, 1.2]):
        frame = Frame(scheme="coherent", constellation="16qam", training_blocks=1, seed=seed)
        heard = propagate(frame, paths | {"acceleration_m_s2": acceleration_m_s2}, 2 * RATE)
        (result,) = receive(heard.samples, 2 * RATE, frame, Settings("single"))
        assert result.reception.offset_hz == 0


def test_with_no_pilots_the_bands_edges_count_the_whole_carriers():
    frame = Frame(**BAND, pilots=0)
    for spacings in (1.6, -2.3, 3.1):
        offset_hz = mistuned(frame, spacings)[0].reception.offset_hz
        assert offset_hz / frame.spacing_hz == pytest.approx(spacings, abs=0.04)


def test_with_no_postamble_a_small_offset_may_pass_for_a_scale_but_costs_no_bits():
    frame = Frame(**BAND | LAYOUTS["no preamble"])
    (result,) = mistuned(frame, 0.4)
    shift_hz = result.reception.offset_hz + result.reception.doppler * frame.center_hz
    assert shift_hz / frame.spacing_hz == pytest.approx(0.4, abs=0.04)
    assert score(result.soft["single"], frame).bit_errors == 0


def test_the_setting_widens_the_search_or_turns_it_off():
    frame = Frame(**BAND | COMB)
    (wide,) = mistuned(frame, 20, max_offset_hz=400)
    assert wide.reception.offset_hz == pytest.approx(20 * frame.spacing_hz, abs=0.5)
    assert score(wide.soft["single"], frame).bit_errors == 0
    assert mistuned(frame, 1, max_offset_hz=0)[0].reception.offset_hz == 0


@pytest.mark.parametrize("spacings", [0, 0.07, -0.07, 0.3, 1, 4])
@pytest.mark.parametrize("equal_pilots", [False, True])
def test_only_pilots_that_are_surely_in_place_spare_the_search(spacings, equal_pilots, monkeypatch):
    frame, searches = Frame(**BAND | COMB), []
    if equal_pilots:  # which match as well four carriers off
        grid = np.where(frame.pilot_mask, 1, frame.cells.values)
        frame = replace(frame, grid=grid, seed=None)
    monkeypatch.setattr(OffsetEstimator, "search", lambda *_: searches.append(1))
    assert len(mistuned(frame, spacings)) == 1
    assert bool(searches) == (spacings != 0 or equal_pilots)
