"""Campaigns through the real PortAudio, on a PulseAudio null sink that the tests start."""

import importlib
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from support.campaign import command, metadata, tables, until, volts

from tankbench.hil.campaign import check_bench, run_campaign
from tankbench.hil.campaign.config.loader import load_campaign
from tankbench.instruments.stations import sound_card
from tankbench.processing.errors import ConfigError

CARD = {"generator": "audio:tank", "digitizer": "audio:tank", "full_scale_vpp": 4}
CARD |= {"max_vpp": 4, "amplifier_gain": 1}


def campaign(wiring=None, **changes):
    frame = {"center_hz": 9000, "bandwidth_hz": 8000}
    return tables(None, CARD | (wiring or {}), frame=frame, **changes)


@pytest.fixture(scope="module")
def null_sink():
    """A private sound server whose output is its own input, as the ALSA device "tank"."""
    if not shutil.which("pulseaudio"):
        pytest.skip("needs pulseaudio, libasound2-plugins and libportaudio2")
    with tempfile.TemporaryDirectory() as home, pytest.MonkeyPatch.context() as patch:
        socket = Path(home, "pulse.sock")
        Path(home, ".asoundrc").write_text("pcm.tank { type pulse }")
        for name in ("HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME"):
            patch.setenv(name, home)
        patch.setenv("PULSE_SERVER", f"unix:{socket}")
        words = ["pulseaudio", "-n", "--daemonize=no", "--exit-idle-time=-1"]
        words += ["-L", "module-null-sink rate=48000 channels=4 channel_map=surround-40"]
        words += ["-L", f"module-native-protocol-unix auth-anonymous=1 socket={socket}"]
        with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as server:
            try:
                until(socket.exists, server)
                try:
                    audio = importlib.import_module("sounddevice")
                except (ImportError, OSError) as error:
                    pytest.skip(f"needs the audio extra and libportaudio2: {error}")
                if "tank" not in [device["name"] for device in audio.query_devices()]:
                    pytest.skip("needs libasound2-plugins")
                yield
            finally:
                server.kill()


def playing():
    """How many streams are playing into the sink."""
    listed = subprocess.run(
        ["pactl", "list", "short", "sink-inputs"], capture_output=True, check=True
    )
    return len(listed.stdout.splitlines())


def test_a_campaign_decodes_without_errors_at_the_level_asked(null_sink, tmp_path):
    wiring = {"generator_channel": 3, "channels": [3, 1], "range_v": 2}
    sweep = {"signal.amplitude_vpp": [0.4, 3.6]}
    result = run_campaign(campaign(wiring, sweep=sweep), tmp_path, report=False, workers=1)
    assert result.results.table[["status", "bit_errors"]].values.tolist() == [["ok", 0]] * 2
    for path, peak_v in zip(result.captures, [0.2, 1.8], strict=True):
        played, other = np.abs(volts(path)).max(axis=0)
        assert (0.8 * peak_v < played <= peak_v * 1.001, other) == (True, 0)


def test_the_campaign_that_init_writes_passes_the_check(null_sink, tmp_path, capsys):
    assert command("init", tmp_path, "--audio") == command("check", "--audio-devices") == 0
    assert '"audio:tank"' in capsys.readouterr().out
    path = tmp_path / "campaign.toml"
    path.write_text(path.read_text().replace("audio:default", "audio:tank"))
    found = check_bench(path, trace=tmp_path / "trace.txt")
    assert (found.problems, found.advice, found.ber) == ((), (), 0)
    assert "the waveform came back" in (tmp_path / "trace.txt").read_text()
    assert load_campaign(path).processing.sound_speed_m_s == 343


def test_a_shot_that_underflows_is_taken_again(null_sink, tmp_path, monkeypatch):
    def busy_once(streams, *args):
        if streams.played and not stalled:
            stalled.append(time.sleep(1))
        real(streams, *args)

    real, stalled = sound_card._Streams.on_output, []
    monkeypatch.setattr(sound_card._Streams, "on_output", busy_once)
    longer = campaign()
    longer["frame"]["blocks"] = 30
    result = run_campaign(longer, tmp_path, report=False, workers=1)
    assert "samples were lost (output underflow)" in (tmp_path / "campaign.log").read_text("utf-8")
    assert list(result.results.table["bit_errors"]) == [0]


def test_a_shot_that_clips_is_taken_again(null_sink, tmp_path, monkeypatch):
    def knock_once(streams, data, *args):
        if streams.played and not knocked:
            knocked.append(data := np.full_like(data, 32767 << 16))
        real(streams, data, *args)

    real, knocked = sound_card._Streams.on_input, []
    monkeypatch.setattr(sound_card._Streams, "on_input", knock_once)
    about = metadata(run_campaign(campaign(), tmp_path, process=False).captures[0])
    assert (about["takes"], about["levels"]["clipped_samples"]) == (2, [0])


@pytest.mark.parametrize("stop", [KeyboardInterrupt, ZeroDivisionError])
def test_a_stop_in_mid_shot_leaves_nothing_playing(null_sink, tmp_path, monkeypatch, stop):
    def fail(*_):
        assert playing() == 1
        raise stop

    monkeypatch.setattr(sound_card.SoundCard, "_listen", fail)
    with pytest.raises(stop):
        run_campaign(campaign(), tmp_path)
    assert playing() == 0


@pytest.mark.parametrize(
    ("wiring", "message"),
    [({"digitizer": "audio:lake"}, 'has: .*"audio:tank"'), ({"channels": [33]}, "no input 33")],
)
def test_what_the_card_lacks_is_refused(null_sink, tmp_path, wiring, message):
    with pytest.raises(ConfigError, match=message):
        run_campaign(campaign(wiring), tmp_path)


@pytest.mark.parametrize(
    ("wiring", "changes", "message"),
    [
        ({"full_scale_vpp": None}, {}, "must state full_scale_vpp"),
        ({"max_vpp": None}, {}, "must state max_vpp"),
        ({"full_scale_vpp": 0.5}, {}, "more than the sound card can give"),
        ({"amplifier_gain": 10}, {}, "over max_vpp"),
        ({"trigger": "ext"}, {}, "trigger has no effect"),
        ({"digitizer": "GPIB0::7::INSTR"}, {}, "both sound devices or neither"),
        ({}, {"calibration": {"sensitivity_db": -170}}, "set range_v"),
    ],
)
def test_mistakes_are_refused_with_no_card_at_all(wiring, changes, message):
    with pytest.raises(ConfigError, match=message):
        load_campaign(campaign(wiring, **changes))
