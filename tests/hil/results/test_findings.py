"""Each finding, on a recording that has its fault and on one that has not."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
import soundfile
from scipy import signal
from support.report import FRAME, RATE_HZ, capture, heard, lost, processed, row

from tankbench.hil.results import Limits
from tankbench.hil.results.assessment import Assessment


def kinds(run):
    return {finding.kind for finding in run.findings}


def examined(folder, samples, frame=FRAME, **options):
    return processed(capture(folder / "shot.h5", samples, frame), folder / "out", **options)


def accelerating(m_s2):
    """r(t) = s(t + a·t²/2c), about the middle of the recording."""
    fine = signal.resample_poly(heard(dataclasses.replace(FRAME, blocks=8)), 16, 1)
    times_s = np.arange(len(fine) // 16) / RATE_HZ
    warped_s = times_s + m_s2 / 3000 * (times_s - times_s.mean()) ** 2
    return np.interp(warped_s * 16 * RATE_HZ, np.arange(len(fine)), fine)


@pytest.mark.parametrize(
    ("options", "doppler"),
    [
        ({}, "auto"),
        ({"snr_db": 13}, "auto"),
        ({"snr_db": 80}, "auto"),
        ({"echo": (0.015, 0.3)}, "auto"),
        ({"doppler": 5e-3}, "auto"),
        ({"doppler": -3e-4}, "off"),
    ],
)
def test_a_sound_capture_has_no_finding(tmp_path, options, doppler):
    run = examined(tmp_path, heard(**options), doppler=doppler)
    assert run.counts.decoded == 1
    assert kinds(run) == set()


def test_a_rejected_source_is_named_with_its_gain(tmp_path):
    samples = heard().reshape(-1, 1)
    ship = 3 * samples.std() * np.random.default_rng(0).standard_normal(samples.shape)
    own = 0.01 * samples.std() * np.random.default_rng(1).standard_normal((len(samples), 2))
    run = examined(tmp_path, 0.3 * (samples + ship * [1, -1] + own))
    assert kinds(run) == {"rejected"}
    assert "the hydrophones share" in run.findings[0].quote


def test_a_carrier_offset_is_named_with_its_size(tmp_path):
    samples = heard().ravel()
    turns = 30 * np.arange(samples.size) / RATE_HZ
    run = examined(tmp_path, (signal.hilbert(samples) * np.exp(2j * np.pi * turns)).real)
    assert kinds(run) == {"offset"}
    offset_hz = re.search(r"offset of (\S+) Hz", run.findings[0].seen)[1]
    assert float(offset_hz) == pytest.approx(30, abs=1)


def test_clipping(tmp_path):
    run = examined(tmp_path, 25 * heard())
    assert kinds(run) == {"clipping"}
    assert "full scale" in run.findings[0].seen


def test_clipping_below_the_files_full_scale(tmp_path):
    assert kinds(examined(tmp_path, np.clip(heard(), -0.2, 0.2))) == {"clipping"}


def test_a_file_scaled_to_its_own_peak_is_not_clipped(tmp_path):
    samples = heard()
    assert kinds(examined(tmp_path, 4 * samples / np.abs(samples).max())) == set()


def test_an_echo_beyond_the_guard(tmp_path):
    run = examined(tmp_path, heard(echo=(0.024, 0.5)))
    assert kinds(run) == {"echoes"}
    share, span_ms = re.search(r"(\d+)%.* within ([\d.]+) ms", run.findings[0].seen).groups()
    assert int(share) == pytest.approx(100 * 0.25 / 1.25, abs=2)
    assert float(span_ms) == pytest.approx(24, abs=0.4)


def test_a_frame_with_a_high_ber_is_never_graded_good(tmp_path):
    # Within the guard, but it turns neighbouring carriers against each other.
    run = examined(tmp_path, heard(echo=(0.015, 0.7)))
    assert kinds(run) == {"high_ber"}
    assert (run.counts.grade, "1 decoded (1 with a BER" in str(run.counts)) == ("bad", True)
    rows = [row(errors=2500), row(frame=1), row("b", errors=2500, frame=1)]
    assert Assessment("", pd.DataFrame(rows), {}).counts.grade == "warn"
    assert Assessment("", pd.DataFrame(rows[1:]), {}).counts.grade == "good"


def test_doppler_beyond_the_shifts(tmp_path):
    run = examined(tmp_path, heard(doppler=-6e-4), doppler="off")
    assert "doppler" in kinds(run)
    left = run.examples.snapshots["typical"].arrays["residual_doppler"]
    np.testing.assert_allclose(left, -6e-4, atol=2e-5)


@pytest.mark.parametrize(("m_s2", "found"), [(2.5, True), (0.5, False)])
def test_doppler_that_changes_within_the_frame(tmp_path, m_s2, found):
    frame = dataclasses.replace(FRAME, blocks=8)
    run = examined(tmp_path, accelerating(m_s2), frame)
    assert ("doppler" in kinds(run)) == found
    left = run.examples.snapshots["typical"].arrays["residual_doppler"]
    assert np.polyfit(frame.block_starts_s, left, 1)[0] == pytest.approx(m_s2 / 1500, rel=0.1)


def test_a_dead_hydrophone(tmp_path):
    hiss = np.random.default_rng(5).normal(0, 0.01, len(heard()))
    run = examined(tmp_path, np.stack([heard(), hiss, heard(seed=2)], axis=1))
    assert kinds(run) == {"dead_hydrophone"}
    assert "hydrophone 2 did not" in run.findings[0].seen


@pytest.mark.parametrize(("order", "snr_db", "low"), [(4, 6, True), (2, 9, False), (16, 17, True)])
def test_low_snr_depends_on_the_constellation(tmp_path, order, snr_db, low):
    frame = dataclasses.replace(FRAME, psk_order=order)
    run = examined(tmp_path, heard(frame, snr_db, echo=(0, 0)), frame)
    assert kinds(run) == ({"low_snr"} if low else set())
    assert (run.summary["ber"].min() > 0.01) == low


def test_the_wrong_seed_is_a_mismatch(tmp_path):
    assert kinds(examined(tmp_path, heard(), dataclasses.replace(FRAME, seed=2))) == {"mismatch"}


@pytest.mark.parametrize(("pilot_ber", "kind"), [(0.5, "pilots"), (0.0, "chance")])
def test_a_frame_that_no_method_understood(pilot_ber, kind):
    table = pd.DataFrame([row(errors=4900, pilot_ber=pilot_ber)])
    assert kinds(Assessment("", table, {})) == {kind}


@pytest.mark.parametrize(("rest", "kind"), [(0, "mismatch"), (-1, "unknown_payload")])
def test_a_payload_that_is_wrong_or_unknown(tmp_path, rest, kind):
    symbols = np.where(FRAME.pilot_mask, FRAME.sent, rest)
    run = examined(tmp_path, heard(), dataclasses.replace(FRAME, seed=None, symbols=symbols))
    assert kinds(run) == {kind}
    assert run.ranking.winner is None


def test_damaged_empty_and_cut_files(tmp_path):
    folder = tmp_path / "archive"
    folder.mkdir()
    samples = heard()
    for name, part in [("open", samples), ("cut", samples[:35_000]), ("quiet", samples[:9000])]:
        soundfile.write(folder / f"{name}.wav", part, RATE_HZ)
    data = bytearray((folder / "open.wav").read_bytes())
    data[4:8] = data[40:44] = bytes(4)  # as a recorder leaves it after a power cut
    (folder / "open.wav").write_bytes(data)
    (folder / "junk.wav").write_bytes(b"RIFF" + bytes(99))
    run = processed(folder, tmp_path / "out", FRAME)
    named = {one.kind: one.quote for one in run.findings}
    assert named.keys() == {"unreadable", "repaired", "cut", "empty"}
    for kind, name in [("unreadable", "junk"), ("repaired", "open"), ("cut", "cut")]:
        assert f"{name}.wav" in named[kind]
    assert dataclasses.astuple(run.counts) == (4, 2, 1, 1, 0, 0)


@pytest.mark.parametrize(("point", "kind"), [(None, "nothing"), ({"repeat": 1}, "missed")])
def test_a_capture_with_no_frame(tmp_path, point, kind):
    noise = np.random.default_rng(0).normal(0, 0.1, RATE_HZ)
    run = processed(capture(tmp_path / "shot.h5", noise, point=point), tmp_path / "out")
    assert kinds(run) == {kind}
    assert run.counts.missed == (point is not None)


@pytest.mark.parametrize(("max_ber", "expected"), [(1e-6, {"unproven"}), (1e-3, set()), (0, set())])
def test_a_limit_finer_than_the_bits_can_show(max_ber, expected):
    table = pd.DataFrame([row(point_k=1), row(point_k=2, source="y.wav")])
    assert kinds(Assessment("", table, {}, Limits(max_ber=max_ber))) == expected


def test_a_failed_point_and_a_failed_method():
    rows = [row("a"), lost("method_error", "b", frame=0), lost("failed", source="y.h5")]
    assert kinds(Assessment("", pd.DataFrame(rows), {})) == {"failed", "method"}
