"""The emulator against clients that others wrote for the real instruments.

Each is given the emulator's address and port, so none searches the network or asks a portmapper.
"""

import contextlib

import numpy as np
import pytest
from support.instruments import RATE_HZ, SHORT, TONE, connected, eventually, tell, tone_gain, visa

from tankbench.instruments.emulator import EmulatedBench

# The drivers put a zero in front of a waveform, and the expected tone allows for it.
PADDED = np.pad(TONE, 1)


@pytest.mark.parametrize("transport", ["socket", "vxi11"])
@pytest.mark.parametrize("data_format", ["DAC", "float"])
def test_pymeasure_plays_a_burst_at_twice_the_stated_voltage(transport, data_format):
    agilent = pytest.importorskip("pymeasure.instruments.agilent")
    with connected("33522B", "MSO44", transport=transport) as r:
        generator = agilent.Agilent33500(
            r.bench.generator_resource,
            visa_library="@py",
            read_termination="\n",
            write_termination="\n",
            timeout=20_000,
        )
        generator.reset()
        generator.data_volatile_clear()
        points = np.rint(PADDED * 32767).astype(int) if data_format == "DAC" else PADDED
        generator.data_arb("tone", points.tolist(), data_format=data_format)
        generator.arb_file = "tone"
        generator.shape = "ARB"
        generator.arb_filter = "NORM"
        generator.arb_srate = RATE_HZ
        generator.amplitude = 1
        generator.offset = 0
        generator.burst_mode = "TRIGGERED"
        generator.burst_ncycles = 1
        generator.trigger_source = "BUS"
        generator.burst_state = True
        generator.ext_trig_out = True
        generator.output = True
        assert (generator.shape, generator.output_load, generator.amplitude) == ("ARB", 50, 1)
        assert (generator.output, generator.channels[2].output) == (True, False)
        r.digitizer.configure(SHORT)
        r.digitizer.arm()
        generator.trigger()
        generator.wait_for_trigger(timeout=20)
        r.digitizer.wait()
        assert tone_gain(r.digitizer.fetch()) == pytest.approx(1, abs=0.005)
        assert generator.check_errors() == []
        generator.data_arb("tone", [0] * 8)
        assert [int(code) for code, _ in generator.check_errors()] == [786]
        generator.adapter.close()


@pytest.mark.parametrize("transport", ["socket", "vxi11"])
@pytest.mark.parametrize("wav_format", ["WORD", "BYTE", "ASCii"])
def test_keyoscacquire_reads_the_volts_that_the_driver_read(transport, wav_format, monkeypatch):
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    keyoscacquire = pytest.importorskip("keyoscacquire")
    # It strips the block header from ASCII data for the 2000 series alone.
    with connected("33522B", "DSOX2024A", transport=transport) as r:
        ours = r.shot()
        with keyoscacquire.Oscilloscope(r.bench.digitizer_resource, verbose=False) as scope:
            scope.wav_format = wav_format
            scope.write(":WAVeform:POINts 5000")
            times, volts, channels = scope.get_trace()
            assert scope.get_full_error_queue(verbose=False) == []
    assert channels == [1]
    first = round((ours.start_s - times[0, 0]) * ours.sample_rate_hz)
    assert times[first, 0] == pytest.approx(ours.start_s, abs=1e-8)
    np.testing.assert_allclose(volts[first : first + len(ours.codes)], ours.volts, atol=1e-5)


def test_keyoscacquire_digitizes_a_running_scope(monkeypatch):
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    keyoscacquire = pytest.importorskip("keyoscacquire")
    with EmulatedBench(noise_v=0.5) as bench:
        tell(bench.digitizer_resource, ":TIM:RANG 1e-5", ":CHAN3:DISP 1")
        with keyoscacquire.Oscilloscope(bench.digitizer_resource, verbose=False) as scope:
            _, volts, channels = scope.get_trace()
    assert channels == [1, 3]
    assert volts.std(axis=0) == pytest.approx([0.5, 0.5], rel=0.05)


@pytest.mark.parametrize("transport", ["socket", "vxi11"])
def test_qcodes_gets_a_trace_from_a_ds1000z(transport):
    rigol = pytest.importorskip("qcodes.instrument_drivers.rigol")
    with connected("33522B", "DS1054Z", transport=transport) as r:
        scope = rigol.RigolDS1074Z("scope", r.bench.digitizer_resource, visalib="@py", timeout=20)
        with contextlib.closing(scope):
            assert scope.channels[0].trace().shape == scope.time_axis().shape == (1200,)
            ours = r.shot()
            scope.write(":WAV:STAR 1")
            scope.waveform_npoints(5000)
            times, volts = scope.time_axis(), scope.channels[0].trace()
    first = round((ours.start_s - times[0]) * ours.sample_rate_hz)
    assert np.ptp(volts) > 1
    np.testing.assert_allclose(volts[first:], ours.volts[: 5000 - first, 0], atol=1e-6)


@pytest.mark.filterwarnings("ignore:A VISA IO error")  # A socket has no status byte.
def test_tm_devices_gets_a_trace_from_an_mso5(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TM_OPTIONS", "STANDALONE,LOG_FILE_LEVEL=NONE,LOG_CONSOLE_LEVEL=NONE")
    tm_devices = pytest.importorskip("tm_devices")
    with connected("33522B", "MSO54") as r, tm_devices.DeviceManager(verbose=False) as manager:
        port = int(r.bench.digitizer_resource.split("::")[2])
        scope = manager.add_scope("127.0.0.1", connection_type="SOCKET", port=port)
        assert len(scope.curve_query(1)) == 1250
        ours = r.shot()
        codes = scope.curve_query(1)
        first = int(scope.commands.wfmoutpre.pt_off.query())
        volts = np.array(codes) * float(scope.commands.wfmoutpre.ymult.query())
    assert np.ptp(volts) > 1
    np.testing.assert_allclose(volts[first : first + len(ours.codes)], ours.volts[:, 0])


def test_awg_scpi_uploads_to_a_siglent_and_gets_the_stored_amplitude(capsys, monkeypatch):
    awg_scpi = pytest.importorskip("awg_scpi")
    monkeypatch.setattr("awg_scpi.scpi.sleep", lambda _: None)
    with connected("SDG6022X", "MSO44") as r:
        generator = awg_scpi.AWG(r.bench.generator_resource).getBestClass()
        assert generator.series == "SIGLENT"
        generator.open()
        generator.reset()
        generator.setOutputLoad(False, channel=1)
        # It sends each kilobyte as a transfer of its own, so its waveform must fit in one.
        ramp = np.linspace(0, 32767, 300).astype("<i2")
        ramp[1] = 0x0A0D
        generator.setArbWaveData(ramp.tobytes(), "ramp", freq=100, amp=3, offset=0)
        generator.setAmplitude(0.1)
        generator.setArbWaveByName("ramp")
        generator.setArbModeSinc(RATE_HZ)
        generator.outputOn()
        assert generator.isOutputOn() and generator.isOutputHiZ()
        eventually(lambda: r.bench.peak_v)
        assert r.bench.peak_v == pytest.approx(1.5)
        generator.outputOff()
        generator.close()
        with visa(r.bench.generator_resource) as session:
            assert "FRQ,640HZ" in session.query("C1:BSWV?")
    assert "ERROR" not in capsys.readouterr().out
