import dataclasses
import json
import pickle

import numpy as np
import pytest
import soundfile
from support import SHARED, needs_shared
from support.channels import FRAME, LEAD_S, RATE, error_db, probe, send, times

from tankbench.datasets.channels import channel_from_table, propagate
from tankbench.datasets.descriptions.frame_file import load_frame
from tankbench.processing.metrics import score
from tankbench.processing.receiver import receive
from tankbench.processing.settings import Settings

FOUR_PATHS = [(0, 1), (0.4e-3, -0.45), (1.1e-3, 0.25), (2.3e-3, -0.12)]


@pytest.mark.parametrize("rate", [80_000, 192_000, 1_250_000 / 3])
@pytest.mark.parametrize("doppler", [0, 3e-4, -1e-2])
def test_four_paths_scale_time(rate, doppler):
    heard = send({"doppler": doppler}, rate=rate)
    expected = sum(g * probe((1 + doppler) * times(heard) - delay) for delay, g in FOUR_PATHS)
    assert error_db(heard.samples[:, 0], expected.real) < -70


def test_each_path_has_its_own_phase_and_motion():
    delays, gains, phases = [1e-3, 3.21e-3, 0.05], [0.4, 1.0, 0.3], [90, -35, 180]
    dopplers, accelerations, waves = [0, 2e-4, 2e-4], [0, -2, -2], [0.3, -0.1, -0.1]
    heard = send(
        {"delays_s": delays, "gains": gains, "phases_deg": phases, "path_dopplers": dopplers}
        | {"path_accelerations_m_s2": accelerations, "path_wave_amplitudes_m": waves}
        | {"doppler": 1e-3, "acceleration_m_s2": 1, "wave_amplitude_m": 0.1}
        | {"wave_period_s": 0.7, "wave_phase_deg": 90}
    )
    t = times(heard)
    expected = 0
    for p in range(3):
        closed_m = (1 + accelerations[p]) * t**2 / 2
        closed_m += (0.1 + waves[p]) * (np.cos(2 * np.pi * t / 0.7) - 1)
        sent = (1.001 + dopplers[p]) * t + closed_m / 1500 - (delays[p] - 1e-3)
        expected += gains[p] * np.exp(1j * np.radians(phases[p])) * probe(sent)
    assert error_db(heard.samples[:, 0], expected.real) < -70
    assert heard.truth["first_arrival_s"] == [pytest.approx(LEAD_S)]
    assert heard.truth["strongest_arrival_s"] == [
        pytest.approx(LEAD_S + 2.21e-3 / 1.0012, abs=1e-8)
    ]
    assert heard.truth["mean_doppler"] == pytest.approx(1.2e-3 - FRAME.duration_s / 3000, abs=3e-6)


def test_an_array_hears_plane_waves():
    heard = send({"delays_s": [0], "gains": [1], "angles_deg": [-30], "hydrophones": 3})
    delays = np.array([2, 1, 0]) * 0.05 / 1500
    assert error_db(heard.samples, probe(times(heard)[:, None] - delays).real) < -70
    assert heard.truth["first_arrival_s"] == pytest.approx(LEAD_S + delays)


@pytest.mark.parametrize(("lead_s", "length"), [(-0.05, 9000), (0.0123456, 60_000), (1.0, 100)])
def test_any_window_of_the_same_sound(lead_s, length):
    heard = send({"delays_s": [0], "gains": [1]}, lead_s=lead_s, length=length)
    assert heard.samples.shape == (length, 1)
    assert heard.samples[:, 0] == pytest.approx(probe(times(heard, lead_s)).real, abs=3e-4)


@pytest.mark.parametrize("model", ["four-path", "tank", "paper", "shallow-water"])
def test_a_seed_fixes_everything_and_the_truth_is_plain(model):
    channel = channel_from_table({"model": model, "hydrophones": 2, "wave_amplitude_m": 0.1})
    first, again, other = (
        propagate(FRAME, each, seed=seed)
        for each, seed in [(channel, 1), (pickle.loads(pickle.dumps(channel)), 1), (channel, 2)]
    )
    assert np.array_equal(first.samples, again.samples)
    assert not np.array_equal(first.samples, other.samples)
    assert json.loads(json.dumps(first.truth, allow_nan=False)) == again.truth
    assert first.samples.shape[1] == channel.hydrophones == 2
    assert set(first.arrays["path_hydrophones"]) == {1, 2}


def test_a_sweep_of_snr_meets_the_same_fading():
    quiet, noisy = (propagate(FRAME, {"model": "shallow-water", "snr_db": x}) for x in (300, 60))
    assert error_db(noisy.samples, quiet.samples) < -45


def test_the_receiver_finds_what_the_truth_states():
    table = {"delays_s": [0, 2e-3], "gains": [0.4, 1], "doppler": -2e-3, "snr_db": 22}
    heard = propagate(FRAME, table)
    (found,) = receive(heard.samples, RATE, FRAME, Settings(methods=("single",)))
    assert found.start_s == pytest.approx(heard.truth["strongest_arrival_s"][0], abs=5e-5)
    assert found.doppler == pytest.approx(heard.truth["mean_doppler"], abs=2e-5)
    assert found.snr_db == pytest.approx(heard.truth["snr_db"], abs=1)


@needs_shared
@pytest.mark.parametrize(("name", "doppler"), [("still", 0), ("doppler-3e-4", 3e-4)])
def test_as_hard_as_an_independent_simulator(name, doppler):
    frame = load_frame(SHARED / "reference" / "frame.toml")
    settings = dataclasses.replace(Settings(methods=("psfft",)), doppler="off")
    theirs = receive(*soundfile.read(SHARED / "reference" / f"{name}.wav"), frame, settings)[0]
    (ours,) = receive(propagate(frame, {"doppler": doppler}).samples, RATE, frame, settings)
    assert ours.snr_db == pytest.approx(theirs.snr_db, abs=0.5)
    ours_db, theirs_db = (score(each.soft["psfft"], frame).mse_db for each in (ours, theirs))
    assert ours_db == pytest.approx(theirs_db, abs=1)
