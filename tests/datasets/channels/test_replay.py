"""On files made here from the formats' descriptions; none is a real measurement."""

import dataclasses

import numpy as np
import pytest
from scipy import signal
from support.channels import FRAME, LEAD_S, error_db, probe, save_mat, send, times

from tankbench.processing.errors import ConfigError

FC, DELAY_RATE, TIME_RATE = 31_000.0, 24_000.0, 40.0
INSTANTS_S = np.arange(41) / TIME_RATE


def echo(times_s):
    """A gain that both linear and spline interpolation follow exactly."""
    return 0.2 + 0.6j * times_s


def taps():
    """[time, delay] a path at tap 10, and a changing one 2 ms later."""
    h = np.zeros((INSTANTS_S.size, 96), complex)
    h[:, 10], h[:, 58] = 1e-3, 1e-3 * echo(INSTANTS_S)
    return h


def expected(heard, doppler=0.0):
    t = (1 + doppler) * times(heard)
    # The channel's own clock starts with the silence before the waveform, at tap 0.
    clock = heard.truth["start_s"] + 32 / FRAME.bandwidth_hz + 10 / DELAY_RATE + t
    paths = probe(t) + echo(clock) * np.exp(2j * np.pi * FC * 2e-3) * probe(t - 2e-3)
    gain = np.mean(1 + np.abs(echo(INSTANTS_S)) ** 2) ** -0.5
    return gain * paths * np.exp(2j * np.pi * FC * 10 / DELAY_RATE)


def watermark(path, hdf5=False, **changes):
    variables = {"h": taps(), "fs_t": TIME_RATE, "fs_tau": DELAY_RATE, "fc": FC, "V0": 0.0}
    variables = {key: value for key, value in (variables | changes).items() if value is not None}
    return {"model": "watermark", "file": save_mat(path, variables, hdf5)}


def library(path, hdf5=False, **changes):
    variables = {
        "h_hat": np.stack([taps().T, -taps().T], axis=1),
        "params": {"fs_time": TIME_RATE, "fs_delay": DELAY_RATE, "fc": FC},
        "version": 1.0,
    }
    return {"model": "uwa-channels", "file": save_mat(path, variables | changes, hdf5)}


@pytest.mark.parametrize("hdf5", [False, True])
@pytest.mark.parametrize("opening_m_s", [0.0, 1.5])
def test_watermark_in_closed_form(tmp_path, hdf5, opening_m_s):
    heard = send(watermark(tmp_path / "w.mat", hdf5, V0=opening_m_s))
    assert error_db(heard.samples[:, 0], expected(heard, -opening_m_s / 1500).real) < -55
    assert heard.truth["mean_doppler"] == pytest.approx(-opening_m_s / 1500, abs=1e-9)
    assert heard.truth["strongest_arrival_s"] == [pytest.approx(LEAD_S)]


def test_watermark_against_a_literal_baseband_replay(tmp_path):
    h = np.random.default_rng(1).standard_normal((41, 64, 2)) @ [1, 1j]
    heard = send(watermark(tmp_path / "w.mat", h=h) | {"start_s": 0.31}, lead_s=0, length=40_000)
    t = np.arange(5000) / DELAY_RATE
    baseband = probe(t) * np.exp(-2j * np.pi * FC * t)
    clock = 0.31 + 32 / FRAME.bandwidth_hz + t
    filtered = sum(
        np.interp(clock, INSTANTS_S, h[:, tap]) * np.roll(baseband, tap) for tap in range(64)
    )
    literal = (signal.resample(filtered, 40_000) * np.exp(2j * np.pi * FC * times(heard, 0))).real
    gain = heard.samples[:, 0] @ literal / (literal @ literal)
    assert gain == pytest.approx(128**-0.5, rel=0.05)
    assert error_db(heard.samples[:, 0], gain * literal) < -50


def test_watermark_takes_a_file_for_each_hydrophone(tmp_path):
    files = [watermark(tmp_path / f"{n}.mat", h=n * taps())["file"] for n in (1, -3)]
    samples = send({"model": "watermark", "files": files}).samples
    assert error_db(samples[:, 1], -3 * samples[:, 0]) < -80
    files.append(watermark(tmp_path / "other.mat", fc=32e3)["file"])
    with pytest.raises(ConfigError, match=r"other.mat differs"):
        send({"model": "watermark", "files": files})


@pytest.mark.parametrize(("hdf5", "rate"), [(False, 192_000), (True, 1_250_000 / 7)])
def test_the_library_in_closed_form(tmp_path, hdf5, rate):
    table = library(tmp_path / "u.mat", hdf5, f_resamp=1.0001234) | {"elements": [2, 1]}
    heard = send(table, rate=rate)
    wanted = expected(heard, 1 / 1.0001234 - 1).real
    assert error_db(heard.samples, np.stack([-wanted, wanted], axis=1)) < -45


def test_the_librarys_tracked_phase_is_put_back(tmp_path):
    theta = 2 * np.pi * 5 * np.arange(25_000) / DELAY_RATE
    heard = send(library(tmp_path / "u.mat", theta_hat=np.stack([theta] * 2)) | {"start_s": 0.2})
    clock = 0.2 + 32 / FRAME.bandwidth_hz + 10 / DELAY_RATE + times(heard)
    wanted = expected(heard) * np.exp(2j * np.pi * 5 * clock)
    assert error_db(heard.samples[:, 0], wanted.real) < -45


def test_the_librarys_tracked_delay_scales_time(tmp_path):
    phi = 2 * np.pi * FC * 1e-4 * np.arange(25_000) / DELAY_RATE
    heard = send(library(tmp_path / "u.mat", phi_hat=np.stack([phi] * 2)) | {"start_s": 0.2})
    unmoved = expected(heard)
    # The drift counts from the start of the replay, so a fixed phase is left over.
    wanted = expected(heard, 1e-4) * np.exp(2j * np.pi * 32_000 * 1e-4 * (32 / 12e3 + 10 / 24e3))
    assert error_db(heard.samples[:, 0], wanted.real) < -40
    assert error_db(unmoved.real, wanted.real) > 0


@pytest.mark.parametrize("make", [watermark, library])
def test_a_frame_that_was_not_measured_is_refused(tmp_path, make):
    table = make(tmp_path / "c.mat")
    with pytest.raises(ConfigError, match=r"c.mat covers .* the frame's band is 34000 to 46000"):
        send(table, frame=dataclasses.replace(FRAME, center_hz=40_000))
    with pytest.raises(ConfigError, match=r"c.mat lasts 1 s"):
        send(table | {"start_s": 0.9})
    (tmp_path / "c.mat").write_bytes((tmp_path / "c.mat").read_bytes()[:300])
    with pytest.raises(ConfigError, match=r"c.mat is not a"):
        send(table)


def test_the_sounded_band_may_be_narrower_than_the_files_rate(tmp_path):
    pulse = signal.firwin(96, 4000, fs=DELAY_RATE)
    table = watermark(tmp_path / "w.mat", h=np.tile(pulse + 0j, (41, 1)))
    with pytest.raises(ConfigError, match=r"covers 26\d\d\d\S* to 35\d\d\d"):
        send(table)
    send(table, frame=dataclasses.replace(FRAME, center_hz=FC, bandwidth_hz=8000))
    send(table | {"band_hz": [26_000, 38_000]})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"V0": None}, "lacks V0"),
        ({"fs_t": 0.0}, "fs_t in"),
        ({"fc": [1.0, 2.0]}, "fc in"),
        ({"h": np.full((41, 8), np.nan)}, "must be finite"),
        ({"h": np.zeros((41, 8))}, "only zeros"),
        ({"h": "text"}, "not a Watermark channel"),
    ],
)
def test_a_wrong_watermark_file_is_explained(tmp_path, changes, message):
    with pytest.raises(ConfigError, match=message):
        send(watermark(tmp_path / "w.mat", **changes))


def test_a_missing_element_is_explained(tmp_path):
    table = library(tmp_path / "u.mat")
    with pytest.raises(ConfigError, match="from 1 to 2"):
        send(table | {"elements": [3]})
