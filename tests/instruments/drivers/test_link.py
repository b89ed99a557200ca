"""Peers that misbehave in the ways that pyvisa-py does not survive by itself."""

import _thread
import socket

import pytest
from support.instruments import peer

from tankbench.instruments.drivers import Connection, Link, connect_digitizer, connect_generator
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


def test_a_bad_resource_or_library_is_explained(tmp_path):
    with pytest.raises(RefusedError, match="not a VISA resource"):
        connect_generator("127.0.0.1:5025")
    with pytest.raises(RefusedError, match="cannot be loaded"):
        connect_generator(Connection("generator", library=str(tmp_path / "visa.so")))
