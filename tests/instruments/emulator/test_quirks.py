"""Firmware quirks and sibling models: the emulator shows each, and one shot still does it."""

import time
from dataclasses import replace

import numpy as np
import pytest
from support.campaign import command, tables, write
from support.instruments import ONE_VOLT, SHORT, TONE, connected, eventually, tell, tone_gain, visa

from tankbench.instruments.drivers import (
    Connection,
    Link,
    connect_digitizer,
    connect_generator,
    shoot,
)
from tankbench.instruments.drivers.visa.transport import CHUNK_BYTES, Session, resource_manager
from tankbench.instruments.drivers.visa.waiting import bounded
from tankbench.instruments.emulator import EmulatedBench
from tankbench.instruments.emulator.quirks import Quirk
from tankbench.instruments.errors import RefusedError


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr("tankbench.instruments.drivers.visa.link.CLEAR_S", 0.2)
    monkeypatch.setattr("tankbench.instruments.drivers.generators.siglent_sdg.READ_BACK_S", 0.1)


def raw(quirk, *messages, transport="socket", size=None):
    """What a plain client reads from a DS1054Z after sending ``messages``."""
    with (
        EmulatedBench(digitizer="DS1054Z", transport=transport, quirks=[quirk]) as bench,
        visa(bench.digitizer_resource) as session,
    ):
        for message in messages:
            session.write(message)
        return session.read_bytes(size) if size else session.read()


@pytest.mark.parametrize("transport", ["socket", "vxi11"])
def test_the_emulator_shows_stale_and_empty_replies(transport):
    assert raw("stale_reply", "*IDN?", transport=transport) == "1"
    assert raw("stale_block", "*IDN?", transport=transport, size=2) == b"#9"
    assert raw("empty_block", ":WAV:DATA?", transport=transport) == "#9000000000"


def test_the_emulator_drops_commands_line_feeds_and_clears(monkeypatch):
    monkeypatch.setattr("tankbench.instruments.emulator.network.server.BUSY_S", 1000)
    assert raw("no_line_feed", ":WAV:STOP 1;DATA?", "*OPC?", size=14)[12:] == b"1\n"
    with EmulatedBench(quirks=["drops_commands"]) as bench, visa(bench.digitizer_resource) as scope:
        assert [scope.query("*OPC?\n*IDN?"), scope.query(":ACQ:TYPE?")] == ["1", "NORM"]
        scope.write(":CHAN2:DISP 1")
        eventually(lambda: ":CHAN2:DISP 1" in bench.commands("digitizer"))
        scope.write(":CHAN3:DISP 1")
        time.sleep(0.1)
        assert ":CHAN3:DISP 1" not in bench.commands("digitizer")
    with EmulatedBench(transport="vxi11", quirks=["ignores_clear"]) as bench:
        connection = Connection(bench.generator_resource)
        session = Session(resource_manager(connection), connection)
        with pytest.raises(TimeoutError):
            bounded(session.clear, 0.2)
        session.close(broken=True)


def test_the_emulated_siglent_answers_late_and_takes_a_burst_only_in_dds_mode():
    quirks = ["late_read_back", "burst_first"]
    with EmulatedBench("SDG2042X", quirks=quirks) as bench, visa(bench.generator_resource) as sdg:
        sdg.write("C1:SRATE MODE,TARB;:C1:BTWV STATE,ON")
        assert ["TARB" in sdg.query("C1:SRATE?") for _ in "12"] == [False, True]
        assert [sdg.query("C1:BTWV?") for _ in "12"][1] == "C1:BTWV STATE,OFF"
    with pytest.raises(RefusedError, match="no quirk 'stale'; use stale_reply"):
        EmulatedBench(quirks=["stale"])


@pytest.mark.parametrize(
    ("generator", "digitizer", "transport"),
    [
        ("SDG2042X", "DS1054Z", "socket"),
        ("33522B", "DHO814", "socket"),
        ("SDG6022X", "DS1054Z", "vxi11"),
        ("33622A", "DSOX3024T", "socket"),
        ("33522B", "DSOX3024T", "vxi11"),
        ("33522B", "MSO44", "socket"),
        ("33522B", "MSO44", "vxi11"),
    ],
)
def test_with_every_quirk_each_shot_is_fired_once_and_is_right(generator, digitizer, transport):
    rigol = digitizer in ("DS1054Z", "DHO814")
    quirks = [quirk for quirk in Quirk if rigol or quirk != "drops_commands"]
    with connected(generator, digitizer, transport=transport, quirks=quirks) as r:
        assert tone_gain(r.shot()) == pytest.approx(1, abs=0.01)
        again = r.shot(-TONE[:-9], replace(ONE_VOLT, peak_v=0.5, channel=2))
        assert tone_gain(again) == pytest.approx(-0.5, abs=0.01)
    assert [event.kind for event in r.bench.events] == ["on", "shot", "off"] * 2


def test_a_vxi11_block_without_a_line_feed_is_never_read_past_its_end():
    with EmulatedBench(digitizer="DS1054Z", transport="vxi11", quirks=["no_line_feed"]) as bench:
        link = Link(Connection(bench.digitizer_resource, timeout_s=20))
        link.write(":TIM:SCAL 0.01", ":SING", ":TFOR", ":WAV:MODE RAW")
        for size in np.add.outer([CHUNK_BYTES, 2 * CHUNK_BYTES], [-12, -11, -10, 0]).flat:
            link.write(f":WAV:STOP {size}")
            assert len(link.query_block(":WAV:DATA?", int(size))) == size
            assert link.errors() == []
        link.close()


@pytest.mark.parametrize("quirk", ["stale_reply", "stale_block"])
def test_the_check_command_passes_behind_something_stale(tmp_path, quirk):
    with EmulatedBench(digitizer="DHO814", quirks=[quirk]) as bench:
        assert command("check", write(tmp_path / "campaign.toml", tables(bench))) == 0


@pytest.mark.parametrize(
    ("generator", "left_on", "memory", "digitizer", "too_long_s"),
    [
        ("EDU33212A", "OUTP2 ON", "7,999,998", "MSO22", 100),
        ("SDG1032X", "C2:OUTP ON", "16,382", "DSO5012A", 15),
    ],
)
def test_siblings_with_named_drivers(generator, left_on, memory, digitizer, too_long_s):
    names = {"EDU": "keysight-33500", "SDG": "siglent-sdg", "MSO": "tektronix-mso"}
    names["DSO"] = "keysight-infiniivision"
    with EmulatedBench(generator, digitizer) as bench:
        tell(bench.generator_resource, left_on)
        assert bench.output_on
        source = connect_generator(
            Connection(bench.generator_resource, driver=names[generator[:3]])
        )
        scope = connect_digitizer(Connection(bench.digitizer_resource, driver=names[digitizer[:3]]))
        with source, scope:
            assert not bench.output_on
            with pytest.raises(RefusedError, match=f"memory takes {memory}"):
                source.check(9_000_000, ONE_VOLT)
            with pytest.raises(RefusedError, match="no channel 3, only 2"):
                scope.plan(replace(SHORT, channels=(3,)))
            with pytest.raises(RefusedError, match="does not fit"):
                scope.plan(replace(SHORT, duration_s=too_long_s))
            source.load(TONE, ONE_VOLT)
            scope.configure(SHORT)
            assert tone_gain(shoot(source, scope)) == pytest.approx(1, abs=0.01)
