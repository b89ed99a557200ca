"""The drivers against mocks that share nothing with the emulator, not even an assumption."""

import re

import numpy as np
import pytest
from support.instruments import ONE_VOLT, peer

from tankbench.instruments.drivers import (
    Acquisition,
    Connection,
    connect_digitizer,
    connect_generator,
)
from tankbench.instruments.errors import InstrumentError, RefusedError


class Mock:
    """Keeps each "HEADER value" and answers "HEADER?", unless the line matches ``rejects``."""

    def __init__(self, rejects="$^", **replies):
        self.settings, self.errors, self.rejects, self.lines = replies, [], rejects, []

    def __call__(self, line, connection, stop):
        self.lines.append(line := line.decode())
        if reply := self.reply(line):
            connection.sendall(reply if isinstance(reply, bytes) else f"{reply}\n".encode())

    def reply(self, line):
        header, _, value = line.partition(" ")
        if re.match(self.rejects, line):
            self.errors.append('-113,"Undefined header"')
        elif line == "SYST:ERR?":
            return self.errors.pop() if self.errors else '0,"No error"'
        elif line == "*CLS":
            self.errors.clear()
        elif line.endswith("?"):
            return self.settings.get(line[:-1], "1")
        else:
            self.settings[header] = {"OFF": "0", "MAX": "2E7"}.get(value, value)
        return None


def named(resource, driver):
    return Connection(resource, timeout_s=20, driver=driver)


@pytest.mark.parametrize(
    ("model", "outputs"),
    [("EDU33212A", 2), ("EDU33211A", 1), ("FG33531A", 1), ("FG33532A", 2), ("X1111", 4)],
)
def test_every_output_of_a_keysight_sibling_goes_off_and_its_limits_are_asked(model, outputs):
    mock = Mock(rf"OUTP[{outputs + 1}-9]", **{"SOUR1:DATA:VOL:FREE": "+65536"})
    with (
        peer(mock, f"Keysight Technologies,{model},1,1".encode()) as resource,
        connect_generator(named(resource, "keysight-33500")) as generator,
    ):
        assert mock.settings.items() >= {(f"OUTP{n + 1}", "0") for n in range(outputs)}
        assert generator.outputs == outputs
        with pytest.raises(RefusedError, match="memory takes 65,534"):
            generator.check(70_000, ONE_VOLT)


def test_a_generator_that_rejects_the_command_for_off_raises_the_alarm():
    with (
        peer(Mock(r"OUTP\d"), b"Agilent Technologies,33220A,1,1") as resource,
        pytest.raises(InstrumentError, match=r"MAY STILL BE ON.*rejects 'OUTP1 OFF'"),
    ):
        connect_generator(named(resource, "keysight-33500"))


def test_every_output_of_an_unknown_siglent_goes_off_and_its_memory_is_not_guessed():
    on = {1, 2, 3, 4}

    def answer(line, connection, stop):
        channel = int(line[1:2])
        if line.endswith(b"OFF"):
            on.discard(channel)
        elif channel <= 4:
            connection.sendall(line[:-1] + (b" ON\n" if channel in on else b" OFF\n"))
        return channel <= 4 or line.endswith(b"OFF")

    with (
        peer(answer, b"Siglent Technologies,SDG8004A,1,1") as resource,
        connect_generator(named(resource, "siglent-sdg")) as generator,
    ):
        assert (on, generator.outputs) == (set(), 4)
        generator.link.is_socket = False
        with pytest.raises(RefusedError, match="memory is not known"):
            generator.check(100, ONE_VOLT)


@pytest.mark.parametrize(
    ("driver", "rejects", "inputs", "has_ext"),
    [
        ("rigol-dho", r".* (CHAN[3-9])", 2, True),
        ("rigol-ds1000z", r".* (CHAN9|EXT)", 8, False),
        ("keysight-infiniivision", r".* (CHAN[3-9]|EXT)", 2, False),
        ("tektronix-mso", r".* CH[7-9]", 6, True),
    ],
)
def test_an_unknown_oscilloscope_is_asked_for_its_inputs(driver, rejects, inputs, has_ext):
    with (
        peer(Mock(rejects), b"Maker,XY1004,1,1") as resource,
        connect_digitizer(named(resource, driver)) as digitizer,
    ):
        assert (digitizer.inputs, digitizer.has_ext_trigger) == (inputs, has_ext)


@pytest.mark.parametrize(("model", "final"), [(b"XY1004", True), (b"DHO814", False)])
def test_a_rejected_depth_is_final_only_for_a_model_that_may_lack_it(model, final):
    with (
        peer(Mock(r":ACQ:MDEP |.* CHAN5"), b"RIGOL,%b,1,1" % model) as resource,
        connect_digitizer(named(resource, "rigol-dho")) as digitizer,
        pytest.raises(InstrumentError, match="depth") as caught,
    ):
        digitizer.configure(Acquisition(0.05, 38_000))
    assert isinstance(caught.value, RefusedError) == final


class AwkwardDs1000z(Mock):
    """Is not ready at first, and ends no block with a line feed."""

    codes = (np.arange(6000) % 200 + 5).astype(np.uint8)

    def __init__(self):
        super().__init__(**{":ACQ:SRAT": "1e5"})
        self.status = ["RUN"]
        self.preambles = ["0,2,0,1,0,0,0,0,0,0", "0,2,1200,1,1e-05,0,0,0.04,0,127"]

    def reply(self, line):
        self.status = {":STOP": ["STOP"], ":SING": ["WAIT", "TD", "STOP"]}.get(line, self.status)
        if queue := {":TRIG:STAT?": self.status, ":WAV:PRE?": self.preambles}.get(line):
            return queue.pop(0) if queue[1:] else queue[0]
        if line == ":WAV:DATA?":
            data = self.codes[int(self.settings[":WAV:STAR"]) - 1 : int(self.settings[":WAV:STOP"])]
            data = data[:0] if self.lines.count(line) < 3 else data
            return b"#9%09d%b" % (data.size, data.tobytes())
        return super().reply(line)


def test_a_ds1000z_with_every_reported_fault_is_read_whole_from_one_acquisition():
    mock, identity = AwkwardDs1000z(), b"RIGOL TECHNOLOGIES,DS1074Z,1,00.04.04"
    with (
        peer(mock, identity, stale=b"#15ab\ncd\n", together=False) as resource,
        connect_digitizer(named(resource, None)) as digitizer,
    ):
        digitizer.configure(Acquisition(0.05, 38_000))
        digitizer.arm()
        digitizer.wait()
        record = digitizer.fetch()
    np.testing.assert_allclose(record.volts[:, 0], (mock.codes[:5000] - 127.0) * 0.04, atol=1e-12)
    assert mock.lines.count(":SING") == 1
    assert mock.settings.items() >= {(":CHAN1:BWL", "20M"), (":TRIG:EDGE:SOUR", "CHAN4")}
