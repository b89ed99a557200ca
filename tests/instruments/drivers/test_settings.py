"""Settings are checked where they enter, and users' text stays text."""

import math
import subprocess
import sys

import numpy as np
import pytest
from support.instruments import connected, tone_gain

from tankbench.instruments.drivers import (
    Acquisition,
    Connection,
    GeneratorLimits,
    Playback,
    connect_scpi,
    scpi_format,
    true_peak,
)
from tankbench.instruments.emulator import EmulatedBench, Faults
from tankbench.instruments.errors import RefusedError

VALID = {
    Connection: {"resource": "A"},
    Playback: {"sample_rate_hz": 1e5, "peak_v": 1},
    Acquisition: {"duration_s": 1, "highest_hz": 1e5},
    GeneratorLimits: {"max_points": 100, "max_rate_hz": math.inf},
    Faults: {},
    EmulatedBench: {},
}


@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        (Connection, "resource", ["", " ", "a\nb", 5]),
        (Connection, "timeout_s", [0, math.inf, "5"]),
        (Connection, "library", [None, 5]),
        (Connection, "driver", [Connection, 5]),
        (GeneratorLimits, "max_points", [None, -1, "8M", math.nan]),
        (Playback, "peak_v", [0, -1, math.nan, math.inf, True, "1"]),
        (Playback, "limit_v", [0, math.nan, "2"]),
        (Playback, "load_ohms", [0, -math.inf, math.nan, "high"]),
        (Playback, "channel", [0, 1.0]),
        (Acquisition, "duration_s", [0, 1e9]),
        (Acquisition, "channels", [(), (1, 1), 1, "12"]),
        (Acquisition, "range_v", [0, (1, 2), math.nan, "1"]),
        (Acquisition, "trigger", ["aux", 0, None]),
        (Acquisition, "coupling", ["gnd"]),
        (Faults, "drop", [-0.1, 1.1, math.nan]),
        (EmulatedBench, "generator", ["33220A", ""]),
        (EmulatedBench, "transport", ["usb"]),
        (EmulatedBench, "ports", [(1, 2), (0, 0, 70_000), 5025]),
        (EmulatedBench, "channel", [{"snr_db": 10}]),
        (EmulatedBench, "faults", [{"drop": 0.1}, None]),
        (EmulatedBench, "on_event", [[]]),
        (EmulatedBench, "host", [None]),
        (EmulatedBench, "clock_offset_ppm", [math.nan]),
    ],
)
def test_a_bad_setting_is_refused_by_name(kind, name, values):
    for value in values:
        with pytest.raises(RefusedError, match=name.rstrip("s")):
            kind(**VALID[kind] | {name: value})


def test_an_argument_of_the_wrong_kind_is_refused_by_name():
    with connected() as r:
        for name, call in [
            ("playback", lambda: r.generator.load([0.5], {"peak_v": 1})),
            ("points", lambda: r.generator.check([0.5], Playback(1e5, 1))),
            ("acquisition", lambda: r.digitizer.configure(0.5)),
            ("samples", lambda: true_peak([1j])),
            ("samples", lambda: true_peak([[1], [1, 2]])),
            ("values", lambda: scpi_format("A {x}", ["x"])),
            ("skip", lambda: r.bench.inject("drop", skip="1")),
        ]:
            with pytest.raises(RefusedError, match=name):
                call()


def test_a_trigger_channel_from_numpy_is_switched_on():
    with connected("33522B", "MSO44") as r:
        r.digitizer.configure(Acquisition(0.1, 1e4, trigger=np.int64(3), range_v=np.array(1.0)))
        assert "DIS:GLO:CH3:STATE 1" in r.bench.commands("digitizer")


def test_an_absurd_record_is_refused():
    with pytest.raises(RefusedError, match="50,000,000 points"):
        Acquisition(600, 1e6)


def test_lists_and_arrays_are_as_good_as_tuples():
    assert Acquisition(1, 1e4, [1, 2], np.array([0.5, 2])) == Acquisition(1, 1e4, (1, 2), (0.5, 2))


@pytest.mark.parametrize(
    ("template", "value", "command"),
    [
        ("A {x.y}", 1.5e-4, "A 0.00015"),
        ("A {x.y}", np.float64(0.1) + 0.2, "A 0.3"),
        ("A {x.y:5.1f}", 3, "A 3.0"),
        ("A {x.y}", True, "A 1"),
        ("A {x.y}", "four-path", "A four-path"),
        ("A {x.y}", "", 'A ""'),
        ("A {x.y}", "{x.y}", 'A "{x.y}"'),
        ("A {x.y}", 'b";OUTP ON;"', 'A "b"";OUTP ON;"""'),
        ('A "run {x.y}"', 'b";*RST', 'A "run b"";*RST"'),
        ("A '{x.y}'", "it's", "A 'it''s'"),
        ("A {{{x.y}}}", 2, "A {2}"),
    ],
)
def test_values_in_commands(template, value, command):
    assert scpi_format(template, {"x.y": value}) == command


@pytest.mark.parametrize(
    ("template", "value"),
    [
        ("A {x}", "b\n*RST"),
        ("A {x}", "café"),
        ("A {x}", math.nan),
        ("A {x}", [1]),
        ("A {x:d}", 1.5),
        ("A {x:99999999}", 1),
        ("A {x.__class__}", 1),
        ("A {x", 1),
        ("A }", 1),
        ('A "{x}', 1),
        ("A\nB", 1),
        ("", 1),
    ],
)
def test_what_cannot_stay_text_is_refused(template, value):
    with pytest.raises(RefusedError):
        scpi_format(template, {"x": value})


@pytest.mark.parametrize("transport", ["socket", "vxi11"])
def test_a_further_box_is_set_up_and_its_refusals_are_reported(transport):
    note = 'what? #15; "ATT 60";*RST'
    with connected(transport=transport) as r, connect_scpi(r.bench.box_resource) as box:
        assert box.send("ATT 6.0206") is None
        assert box.send(scpi_format("NOTE {note}", {"note": note})) is None
        assert box.send("note?") == '"' + note.replace('"', '""') + '"'
        with pytest.raises(RefusedError, match="'BAD 1' was rejected with -113"):
            box.send("BAD 1")
        assert list(r.bench.box_settings) == ["ATT", "NOTE"]
        assert tone_gain(r.shot()) == pytest.approx(0.5, abs=0.005)
        assert box.state()["model"] == "Channel box"


def test_a_box_without_identity_or_error_queue_gets_nothing_but_the_commands():
    with EmulatedBench() as bench:
        with connect_scpi(bench.box_resource, error_query=None, identify=False) as box:
            box.send("GAIN 3")
            assert box.send("GAIN?") == "3"
        assert bench.commands("box") == ["GAIN 3", "GAIN?"]


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, tankbench.instruments.errors; assert 'numpy' not in sys.modules;"
        "import tankbench.instruments.drivers, tankbench.instruments.emulator;"
        "assert not {'pyvisa', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
