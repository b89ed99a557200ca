"""Synthetic captures, against closed forms."""

import numpy as np
import pytest
from support.campaign import FRAME, command, metadata, tables, volts

from tankbench.hil.batch import run_batch
from tankbench.hil.campaign import run_campaign, simulate
from tankbench.processing.errors import ConfigError
from tankbench.processing.settings import Settings
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.transmitter import transmit


def test_a_clean_path_gives_the_waveform_at_its_amplitude(tmp_path):
    campaign = {
        "frame": FRAME,
        "signal": {"amplitude_vpp": 3, "doppler": 1e-3, "lead_s": 0.01},
        "channel": {"delays_s": [0], "gains": [1], "noise": "none"},
    }
    (path,) = simulate(campaign, tmp_path)
    sent = transmit(Frame(**FRAME, seed=1), 192_000, 1e-3)
    heard = volts(path)[1920 : 1920 + sent.size, 0]
    assert np.corrcoef(heard, sent)[0, 1] > 0.999
    fine = np.fft.irfft(np.fft.rfft(heard), 16 * heard.size) * 16
    assert np.abs(fine).max() == pytest.approx(1.5, rel=0.01)


def test_the_receiver_finds_the_recorded_truth(tmp_path):
    sweep = {"signal.doppler": np.array([0, 2e-3]), "channel.doppler": (-1e-3, 5e-4)}
    paths = simulate({"frame": FRAME, "channel": {"hydrophones": 2}, "sweep": sweep}, tmp_path)
    rows = run_batch(paths, None, settings=Settings(methods=("single",)), workers=1).table
    truths = [metadata(path)["truth"] for path in paths]
    assert volts(paths[0]).shape[1] == 2
    assert truths[2]["total_doppler"] == pytest.approx(1.002 * 0.999 - 1)
    np.testing.assert_allclose(rows["doppler"], [t["total_doppler"] for t in truths], atol=2e-5)
    arrivals = [t["strongest_arrival_s"][0] for t in truths]
    np.testing.assert_allclose(rows["start_s"], arrivals, atol=1e-4)


def test_seeds_are_the_shots_own(tmp_path):
    def samples(name, seed):
        campaign = {"frame": FRAME, "campaign": {"repeats": 2, "seed": seed}}
        return [volts(path) for path in simulate(campaign, tmp_path / name)]

    first, second = samples("a", 1)
    assert not np.array_equal(first, second)
    assert not np.array_equal(samples("b", 2)[0], first)
    min((tmp_path / "a" / "captures").iterdir()).unlink()
    np.testing.assert_array_equal(samples("a", 1), [first, second])


def test_one_file_gives_the_same_points_with_and_without_instruments(tmp_path):
    campaign = tables(sweep={"frame.psk_order": [2, 8]})
    simulated = simulate(campaign, tmp_path / "a")
    measured = run_campaign(campaign, tmp_path / "b", process=False).captures
    for one, other in zip(simulated, measured, strict=True):
        assert (one.name, metadata(one)["point"]) == (other.name, metadata(other)["point"])


def test_a_sweep_for_a_box_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="a simulation has none"):
        simulate({"sweep": {"values.gain": [1, 2]}}, tmp_path)


def test_the_command_needs_no_file(tmp_path):
    assert command("simulate", "--out", tmp_path) == 0
    assert len(list((tmp_path / "captures").glob("*.h5"))) == 4
