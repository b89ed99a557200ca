"""Peers that misbehave in the ways that pyvisa-py does not survive by itself."""

import _thread
import socket
import subprocess
import sys

import pytest
from support.instruments import peer

from tankbench.instruments.drivers import (
    Connection,
    Identity,
    Link,
    connect_digitizer,
    connect_generator,
)
from tankbench.instruments.drivers.visa.transport import CHUNK_BYTES
from tankbench.instruments.emulator import EmulatedBench
from tankbench.instruments.errors import LinkError, RefusedError

# Far longer than any test may take: an error within it came from noticing, not from waiting.
FOR_EVER_S = 3000


def link_to(resource, timeout_s=FOR_EVER_S):
    return Link(Connection(resource, timeout_s=timeout_s))


def replying(reply):
    return peer(lambda line, connection, stop: connection.sendall(reply))


def test_a_write_to_a_peer_that_has_stopped_reading_ends(monkeypatch):
    monkeypatch.setattr("tankbench.instruments.drivers.visa.link.SLOWEST_BYTES_PER_S", 1e12)
    with (
        peer(lambda line, connection, stop: stop.wait()) as resource,
        pytest.raises(LinkError, match="timed out"),
    ):
        link_to(resource, 0.5).write_block("DATA ", bytes(64_000_000))


def test_a_reply_that_trickles_for_ever_ends():
    def trickle(line, connection, stop):
        while not stop.wait(0.001):
            connection.sendall(b"1")

    with peer(trickle) as resource, pytest.raises(LinkError, match="timed out"):
        link_to(resource, 0.5).query("A?")


def test_a_reply_without_end_does_not_fill_the_memory():
    with replying(bytes(3_000_000)) as resource, pytest.raises(LinkError, match="no end"):
        link_to(resource).query("A?")


def test_a_peer_that_hangs_up_is_noticed_at_once():
    with peer(lambda *_: False) as resource, pytest.raises(LinkError, match="closed the conn"):
        link_to(resource).query("A?")


def test_ctrl_c_drops_the_link_so_that_a_late_reply_answers_nothing():
    def answer(line, connection, stop):
        if line == b"SLOW?":
            _thread.interrupt_main()
            stop.wait(0.3)
        connection.sendall(line + b"\n")

    with peer(answer) as resource:
        link = link_to(resource)
        with pytest.raises(KeyboardInterrupt):
            link.query("SLOW?")
        assert link.query("NEXT?") == "NEXT?"
        link.close()


@pytest.mark.parametrize(
    "reply",
    [
        b"#0abcd\n",
        b"#13abc\n",
        b"#15abcde\n",
        b"#14abcde\n",
        b"#14abcd;#14abcd\n",
        b"\n",
        b"#9\n",
        b"1,2\n",
    ],
)
def test_a_block_of_any_other_form_or_size_is_an_error(reply):
    with replying(reply) as resource, pytest.raises(LinkError, match="block"):
        link_to(resource).query_block("DATA?", 4)


@pytest.mark.parametrize("data", [b"\n" * 400_000, b"ab\r\n", b"x" * (CHUNK_BYTES - 8)], ids=len)
def test_line_feeds_in_a_block_are_data(data):
    with replying(b"#6%06d%b\n" % (len(data), data)) as resource:
        link = link_to(resource)
        assert [link.query_block("DATA?", len(data)) for _ in "12"] == [data, data]
        link.close()


@pytest.mark.parametrize(
    "size", [CHUNK_BYTES + d for d in (-12, -11, -10)] + [2 * CHUNK_BYTES - 12]
)
def test_a_vxi11_reply_that_is_a_multiple_of_the_chunk_is_read_whole(size):
    with EmulatedBench(digitizer="DS1054Z", transport="vxi11") as bench:
        link = link_to(bench.digitizer_resource, 20)
        link.write(":TIM:SCAL 0.01", ":SING", ":TFOR", ":WAV:MODE RAW", f":WAV:STOP {size}")
        assert len(link.query_block(":WAV:DATA?", size)) == size
        assert link.errors() == []
        link.close()


@pytest.mark.parametrize("reply", [b"nan\n", b"1e999\n", b"\n", b"1,2\n", b"\xff\xfe\n", b"1_0\n"])
def test_a_garbled_number_is_an_error(reply):
    with replying(reply) as resource, pytest.raises(LinkError, match="was answered with"):
        link_to(resource).query_number("A?")


@pytest.mark.parametrize("form", ["127.0.0.1::{}::SOCKET", "127.0.0.1,{}::INSTR"])
def test_a_port_where_nothing_listens_is_named(form):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        resource = "TCPIP::" + form.format(held.getsockname()[1])
        with pytest.raises(LinkError, match=resource):
            connect_generator(resource)


def test_another_instrument_at_the_same_address_is_not_driven():
    with EmulatedBench() as bench:
        link = link_to(bench.generator_resource)
        link.open()
        link.close()
        link.connection = Connection(bench.digitizer_resource)
        with pytest.raises(LinkError, match="now answers at this address"):
            link.write("OUTP1 ON")
        assert bench.commands("digitizer") == ["*IDN?"]


@pytest.mark.parametrize("transport", ["socket", "vxi11"])
def test_connecting_and_reading_the_state_survive_one_drop(transport):
    with EmulatedBench(transport=transport) as bench:
        bench.inject("drop", at="*IDN?")
        bench.inject("drop", at=":ACQ:TYPE?")
        with connect_digitizer(bench.digitizer_resource) as digitizer:
            assert digitizer.state()["settings"][":ACQ:TYPE?"] == "NORM"
        assert bench.injected["drop"] == 2


BLOCK = b"#72000000" + bytes(range(11, 251)) * 8333 + bytes(80)
STALE = {
    "reply": b"1\n",
    "replies": b"STOP\nSTOP\n\n0,2,1200,1,2e-06,0,0,8e-03,0,127\n",
    "four fields": b"CH1,CH2,CH3,CH4\nC1:SRATE MODE,TARB,VALUE,1Sa/s\n",
    "identity": b"Maker,Model,1,1\n",
    "long block": BLOCK + b"\n",
    "block without a line feed": b"#14a\nbc",
    "tail of a block": b"x" * 5000,
    "line feeds": b"#42000" + b"\n" * 2001,
}


def echo(line, connection, stop):
    connection.sendall(line + b"\n")


@pytest.mark.parametrize("stale", STALE)
def test_what_an_earlier_connection_left_answers_nothing(stale):
    with peer(echo, stale=STALE[stale]) as resource:
        link = link_to(resource)
        for _ in ("connecting", "reconnecting"):
            assert [link.query("A?"), link.query("*IDN?"), link.query("B?")] == [
                "A?",
                "Maker,Model,1,1",
                "B?",
            ]
            assert link.identity == Identity("Maker", "Model", "1", "1")
            link.close()


@pytest.mark.parametrize("identify", [True, False])
def test_a_box_with_an_odd_identity_or_none_is_kept_in_step_too(identify):
    with peer(echo, identity=b"thermometer v2", stale=b"21.5\n") as resource:
        link = Link(resource, identify=identify)
        assert link.query("T?") == "T?"
        assert str(link.identity) == "thermometer v2" * identify
        link.close()


def test_a_peer_that_only_ever_sends_binary_is_no_instrument(monkeypatch):
    monkeypatch.setattr("tankbench.instruments.drivers.visa.link.IDENTITY_TRIES", 3)
    with (
        peer(echo, identity=b"\x00\x81") as resource,
        pytest.raises(LinkError, match="no identity"),
    ):
        link_to(resource).open()


@pytest.mark.parametrize("ending", [b"", b"\r\n", None], ids=["none", "CR LF", "late"])
@pytest.mark.parametrize("data", [b"abcd", b"a\nb\n"])
def test_a_block_may_end_without_a_line_feed(ending, data):
    def answer(line, connection, stop):
        late = b"\n" if ending is None and line != b"FIRST?" else b""
        reply = b"next\n" if line == b"NEXT?" else b"#14" + data + (ending or b"")
        connection.sendall(late + reply)

    with peer(answer) as resource:
        link = link_to(resource)
        assert [link.query_block("FIRST?", 4), link.query_block("SECOND?", 4)] == [data, data]
        assert link.query("NEXT?") == "next"
        link.close()


def test_an_empty_block_is_asked_for_again_but_not_for_ever():
    replies = [b"#9000000000\n", b"#10", b"#14abcd\n"]

    def answer(line, connection, stop):
        connection.sendall(replies.pop(0) if replies else b"#10\n")

    with peer(answer) as resource:
        assert link_to(resource).query_block("DATA?", 4) == b"abcd"
        with pytest.raises(LinkError, match="empty block"):
            link_to(resource, 1).query_block("DATA?", 4)


@pytest.mark.parametrize("fate", ["answered", "lost", "slow"])
def test_paced_commands_all_arrive_whatever_becomes_of_the_query_between_them(fate):
    taken = []

    def answer(line, connection, stop):
        if line != b"*OPC?":
            return echo(line, connection, stop) if b"?" in line else taken.append(line.decode())
        stop.wait(0.3 * (fate == "slow"))
        return connection.sendall(b"1\n" * (fate != "lost"))

    with peer(answer, together=False) as resource:
        link = link_to(resource)
        link.paced = True
        assert link.query("A?") == "A?"
        link.write(*"BCDEF")
        assert link.query("G?") == "G?"
        link.close()
    assert taken == list("BCDEF")


def test_a_missing_library_is_named_and_not_taken_for_an_outage():
    code = """
import sys
sys.modules.update(dict.fromkeys(["usb", "gpib", "gpib_ctypes", "serial"]))
from tankbench.instruments import drivers, errors
for resource in ["USB0::0x0957::0x2C07::MY1::INSTR", "GPIB0::10::INSTR", "ASRL1::INSTR"]:
    try:
        drivers.connect_generator(resource)
    except errors.RefusedError as error:
        print(error)
"""
    usb, gpib, serial = subprocess.check_output(
        [sys.executable, "-c", code], text=True
    ).splitlines()
    assert "tankbench[usb]" in usb and "linux-gpib" in gpib and "pyserial" in serial


def test_a_bad_resource_or_library_is_explained(tmp_path):
    with pytest.raises(RefusedError, match="not a VISA resource"):
        connect_generator("127.0.0.1:5025")
    with pytest.raises(RefusedError, match="cannot be loaded"):
        connect_generator(Connection("generator", library=str(tmp_path / "visa.so")))
