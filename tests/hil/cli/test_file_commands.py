"""tankbench info, import and export."""

import datetime as dt
import json

import h5py
import numpy as np
import pytest
import sigmf
import soundfile
from support.formats import FORMS, LAYOUT, RATE, description, noise_codes, read_all, wav_bytes

from tankbench.datasets.capture import write_capture
from tankbench.datasets.formats import ReadOptions
from tankbench.datasets.importing import import_recordings
from tankbench.hil.cli.main import main
from tankbench.processing.waveform.frame import Frame
from tankbench.processing.waveform.transmitter import transmit

CODES = noise_codes()
FRAME = Frame(**LAYOUT, seed=1)
START = dt.datetime(2020, 1, 2, 3, 4, 5, tzinfo=dt.UTC)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "f.toml").write_text(description(seed=1), encoding="utf-8")

    def run(command, status=0):
        assert main(command.split()) == status
        output = capsys.readouterr()
        return output.out + output.err

    return run


def test_info_describes_frames_recordings_and_captures(run, tmp_path):
    codes = np.tile(np.array([[127], [27]], np.int8), (500, 1))
    keys = {"volts_per_code": 0.01, "code_range": (-128, 127), "metadata": {"note": "a\x1b[2Jb"}}
    write_capture("c.h5", codes, 500, frame=FRAME, start_utc=START, **keys)
    frame, capture = json.loads(run("info f.toml c.h5 --json"))
    assert frame["frame"] | {"name": ""} == capture["frame"] | {"name": ""}
    assert frame["frame"]["scored_bits"] == 2 * (4 * 63 - 70)
    expected = {"mean": 0.77, "rms": 0.5, "peak": 1.27, "clipped": 500, "not_finite": 0}
    assert capture["levels"] == [pytest.approx(expected)]
    text = run("info .")
    for fact in ["2020-01-02 03:04:05 UTC", "verified", "10000 to 14000 Hz", "skipped f.toml"]:
        assert fact in text
    assert "\x1b" not in text


def test_info_finds_damage_and_goes_on(run, tmp_path):
    write_capture("a.h5", CODES, RATE)
    data = (tmp_path / "a.h5").read_bytes()
    (tmp_path / "a.h5").write_bytes(data.replace(CODES[99:101].tobytes(), bytes(8)))
    (tmp_path / "b.wav").write_bytes(wav_bytes(CODES, data=0))
    text = run("info a.h5 b.wav", 1)
    assert "fail their checksum" in text and "never finalised" in text
    run("info a.h5 --quick")
    assert "--dtype is 'int7'" in run("info b.wav --dtype int7", 2)
    run("info absent.toml", 2)


@pytest.mark.parametrize("name", [*list(FORMS)[::3], "uint16.pcm"])
def test_import_keeps_the_samples(tmp_path, name):
    write, options = FORMS[name]
    write(tmp_path / name, CODES)
    (result,) = import_recordings([tmp_path / name], tmp_path, options=ReadOptions(**options))
    assert result.status == "written" and result.capture != tmp_path / name
    np.testing.assert_array_equal(read_all(result.capture)[0], CODES / 32768)


def test_import_joins_resumes_and_never_overwrites_unasked(run, tmp_path):
    codes = noise_codes(2 * RATE)
    (tmp_path / "in/x").mkdir(parents=True)
    for name, part in [
        ("x/a_20200102_030405.wav", codes[:RATE]),
        ("x/a_20200102_030406.wav", codes[RATE:]),
        ("b.1.wav", CODES),
        ("b.1.WAVE", CODES),
        ("bad.wav", CODES[:0]),
    ]:
        (tmp_path / "in" / name).write_bytes(wav_bytes(part))
    assert "3 written, 0 kept, 1 failed" in run("import in --out out --frame f.toml", 1)
    path = tmp_path / "out/x/a_20200102_030405.h5"
    with h5py.File(path) as file:
        assert file["samples"].dtype == np.int16
        np.testing.assert_array_equal(file["samples"], codes)
    capture = read_all(path)[1]
    assert (capture.frame, capture.start_utc) == (FRAME, START)

    (tmp_path / "in/bad.wav").unlink()
    before = path.read_bytes()
    assert "0 written, 3 kept" in run("import in --out out --frame f.toml")
    assert "--overwrite" in run("import in --out out", 1)
    assert path.read_bytes() == before
    assert "4 written" in run("import in --out out --overwrite --no-join")
    assert "give a folder" in run("import in --out one.h5", 2)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "PCM_32"])
def test_export_keeps_integer_codes(run, subtype):
    soundfile.write("a.aiff", np.random.default_rng(0).uniform(-1, 1, (999, 2)), RATE, subtype)
    run("import a.aiff --out a.h5")
    run("export a.h5 --out b.wav")
    assert soundfile.info("b.wav").subtype == subtype
    np.testing.assert_array_equal(soundfile.read("b.wav")[0], soundfile.read("a.aiff")[0])


@pytest.mark.parametrize("out", ["b.sigmf-meta", "b.sigmf-data", "b.sigmf"])
@pytest.mark.parametrize("center_hz", [None, 9000.0])
def test_the_sigmf_package_reads_an_export(run, tmp_path, out, center_hz):
    codes = CODES + 1j * CODES[::-1] if center_hz else CODES
    write_capture("a.h5", codes, 1000.5, volts_per_code=0.5, start_utc=START, center_hz=center_hz)
    run(f"export a.h5 --out {out} --start 2 --duration 2")
    theirs = sigmf.sigmffile.fromfile(out)
    theirs.validate()
    np.testing.assert_array_equal(theirs.read_samples(), codes[2001:4002] / 2)
    ours = read_all(out)[1]
    assert (ours.sample_rate_hz, ours.center_hz) == (1000.5, center_hz)
    assert ours.start_utc == START + dt.timedelta(seconds=2)
    assert not list(tmp_path.glob(".*"))


def test_export_writes_a_frames_waveform(run):
    run("export f.toml --out tx.wav --sample-rate 44100")
    run("export f.toml --out tx16.wav --sample-rate 44100 --bits 16")
    expected = transmit(FRAME, 44_100)
    np.testing.assert_allclose(soundfile.read("tx.wav")[0], expected, atol=1e-7)
    np.testing.assert_allclose(
        soundfile.read("tx16.wav", dtype="int16")[0], expected * 32767, atol=0.51
    )
    assert "too low" in run("export f.toml --out low.wav --sample-rate 8000", 2)


def test_export_refuses_to_lose_anything_in_silence(run):
    write_capture("a.h5", CODES, 1000.25, volts_per_code=0.5)
    write_capture("z.h5", CODES * 1j, 1000, center_hz=5.0)
    assert "became 1000 Hz" in run("export a.h5 --out a.wav")
    np.testing.assert_array_equal(soundfile.read("a.wav")[0], CODES / 2)
    for command, message in [
        ("a.h5 --out a.wav", "--overwrite"),
        ("a.wav --out a.wav --overwrite", "is the input"),
        ("a.wav --out b.wav --sample-rate 500", "does not resample"),
        ("a.wav --out b.wav --start 99", "start is 99"),
        ("a.wav --out b.mp3", "end the name"),
        ("z.h5 --out z.wav", "complex baseband"),
    ]:
        assert message in run(f"export {command}", 2)


def test_info_says_where_a_time_came_from_and_what_had_no_effect(run, tmp_path):
    (tmp_path / "a_20200102_030405.wav").write_bytes(wav_bytes(CODES))
    text = run("info . --variable rx --dtype int16 --sample-rate 48000")
    assert "from the file name; UTC is only assumed" in text
    for flag in ("--variable", "--dtype", "--sample-rate"):
        assert f"{flag} had no effect" in text
    text = run("info . --time-zone UTC --center-frequency 9000")
    assert "assumed" not in text and "no effect" not in text
    for command in ("import . --out c", "export a_20200102_030405.wav --out b.sigmf"):
        assert "--header-bytes had no effect" in run(f"{command} --header-bytes 44")


def test_info_and_export_take_a_coherent_frame_with_no_preamble(run, tmp_path):
    np.save("roles.npy", np.tile([0, 1, 2, 2], 16))
    np.save("grid.npy", np.tile([0, 1, 1, -1], (4, 16)))
    keys = dict.fromkeys(["psk_order", "pilots", "preamble_s", "gap_s", "postamble"])
    keys |= {"scheme": "coherent", "constellation": "bpsk", "preamble": "none", "silence_s": 0.001}
    text = description(roles="roles.npy", grid="grid.npy", **keys)
    (tmp_path / "g.toml").write_text(text, encoding="utf-8")
    text = run("info g.toml")
    for fact in ["bpsk, coherent", "64 null, 64 pilot, 128 data", "0.001 s of silence"]:
        assert fact in text
    run("export g.toml --out g.wav")
    assert soundfile.info("g.wav").duration == pytest.approx(4 * 0.021, abs=1.1e-3)
