import numpy as np
import pytest
from scipy import signal
from support import campaign as support

import tankbench
from tankbench.hil.sounding.analysis import ProbeShot, sounded
from tankbench.processing.measure.probes import Probe, deconvolve

RATE, BAND = 24_000, (4000.0, 8000.0)


def campaign(**tables):
    return {
        "bench": {"generator": "emulated", "digitizer": "emulated"},
        "frame": {"center_hz": 6000, "bandwidth_hz": 4000, "carriers": 256},
        "signal": {"sample_rate_hz": 48_000},
        "sounding": {"duration_s": 0.2, "listen_s": 0.2, "lead_s": 0.1, "levels": 4},
    } | tables


def decaying(rt60_s, rng):
    times_s = np.arange(int(1.3 * rt60_s * RATE)) / RATE
    return rng.standard_normal(times_s.size) * 10 ** (-3 * times_s / rt60_s)


def in_a_tank(response, kind, listen_s, rng):
    """The probe through a literal convolution, with noise 20 dB down in the band."""
    probe = Probe(kind, *BAND, 1.0 if kind == "sweep" else listen_s)
    sent = probe.samples(RATE)
    heard = signal.fftconvolve(np.pad(sent, (RATE // 4, int(listen_s * RATE))), response)
    heard = heard[: RATE // 4 + sent.size + int(listen_s * RATE)]
    noise = (
        np.mean(sent**2)
        * np.mean(np.abs(np.fft.rfft(response, 4 * RATE)[16_000:32_000]) ** 2)
        / 100
    )
    heard += np.sqrt(noise * RATE / 2 / 4000) * rng.standard_normal(heard.size)
    transfer = deconvolve(probe, sent, RATE, heard[:, None], RATE, 0.25)
    return sounded(
        [ProbeShot(1.0, transfer, np.full((1, 48), noise / 48), np.mean(sent**2), [0])], 0, BAND
    )


@pytest.mark.parametrize("kind", ["sweep", "m-sequence"])
@pytest.mark.parametrize("rt60_s", [0.1, 0.5, 2.0])
def test_an_exponential_decay_in_closed_form(kind, rt60_s):
    rng = np.random.default_rng(1)
    figures = in_a_tank(decaying(rt60_s, rng), kind, 2.5, rng).figures
    assert figures["rt60_s"] == pytest.approx(rt60_s, 0.1)
    assert figures["rms_delay_spread_s"] == pytest.approx(rt60_s / 13.82, 0.15)
    assert figures["guard_s"] == pytest.approx(rt60_s / 3, 0.15)
    assert figures["snr_db"] == pytest.approx(20, abs=1)


def test_each_band_has_its_own_time():
    rng = np.random.default_rng(2)
    low, high = (
        np.convolve(decaying(rt60_s, rng), signal.firwin(301, edges, pass_zero=False, fs=RATE))
        for rt60_s, edges in [(0.8, [3000, 5600]), (0.3, [5750, 9000])]
    )
    bands = in_a_tank(low + np.pad(high, (0, low.size - high.size)), "sweep", 1.5, rng).bands
    assert [band["rt60_s"] for band in bands] == pytest.approx([0.8, 0.8, 0.3, 0.3], 0.15)


def test_a_bench_is_sounded_and_advised_on(tmp_path):
    channel = {
        "delays_s": [0, 0.02],
        "gains": [1, 0.3],
        "hydrophones": 2,
        "noise_rms": 0.01,
        "transducer_resonance_hz": 6000,
        "transducer_q": 10,
    }
    tables = campaign(channel=channel, sweep={"channel.clip_level": [0.26, 9]})
    result = tankbench.sound(tables, tmp_path)
    table = tankbench.read_table(tmp_path / "sounding.csv")
    assert table[["point", "hydrophone"]].values.tolist() == [[1, 1], [1, 2], [2, 1], [2, 2]]
    assert table["linear_vpp"].tolist() == pytest.approx([0.501, 0.501, 1, 1], 0.01)
    assert (
        table["nonlinear_vpp"][0] == pytest.approx(0.708, 0.01)
        and table["nonlinear_vpp"][2:].isna().all()
    )
    assert table["rms_delay_spread_s"].tolist() == pytest.approx([0.02 * 0.3 / 1.09] * 4, 0.1)
    assert table["noise_db"].tolist() == pytest.approx([20 * np.log10(0.01)] * 4, abs=1.5)
    # A resonance of Q 10 is 10 dB down 900 Hz to either side.
    spectrum = tankbench.read_table(tmp_path / "sounding-spectrum.csv").query(
        "point == 2 and hydrophone == 1"
    )
    ratio = spectrum["frequency_hz"] / 6000
    wanted_db = 10 * np.log10(1.09 / (1 + 100 * (ratio - 1 / ratio) ** 2))
    assert np.abs(spectrum["gain_db"] - wanted_db)[2:-2].max() < 1
    assert (table["usable_low_hz"][2], table["usable_high_hz"][2]) == pytest.approx(
        (5170, 6970), abs=250
    )
    words = " ".join(result.advice)
    assert "guard_s = 0.021" in words and "too short" in words and "amplitude_vpp = 0.501" in words
    assert "Frequency response" in (tmp_path / "sounding.html").read_text("utf-8")

    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "captures").iterdir()}
    assert len(written) == 8 and tankbench.sound(tables, tmp_path).table.equals(result.table)
    assert written == {path: path.stat().st_mtime_ns for path in written}
    with pytest.raises(tankbench.ConfigError, match="has changed"):
        tankbench.run_campaign(tables, tmp_path)


def test_no_level_may_pass_the_voltage_limit(tmp_path):
    tables = campaign(sounding={"top_vpp": 3})
    tables["bench"] |= {"max_vpp": 20, "amplifier_gain": 10}
    with pytest.raises(tankbench.ConfigError, match="over max_vpp = 20"):
        tankbench.sound(tables, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_probe_that_is_not_heard_is_a_failure(tmp_path, capsys):
    tables = campaign(channel={"gain_db": -120, "noise_rms": 0.01})
    tables["sounding"] |= {"levels": 1, "probe": "m-sequence"}
    support.write(tmp_path / "c.toml", tables)
    assert support.command("sound", tmp_path / "c.toml", "--out", tmp_path / "out") == 1
    assert "was not heard" in capsys.readouterr().err
