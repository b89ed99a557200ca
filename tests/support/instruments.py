"""Helpers for the tests of drivers and emulated instruments."""

import contextlib
import socket
import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyvisa

from tankbench.instruments.drivers import (
    Acquisition,
    Connection,
    Playback,
    connect_digitizer,
    connect_generator,
    shoot,
)
from tankbench.instruments.emulator import EmulatedBench

RATE_HZ = 192_000
TONE_HZ = 31_000
TONE_S = 0.04
SHORT = Acquisition(duration_s=0.05, highest_hz=38_000, range_v=1.5)
ONE_VOLT = Playback(RATE_HZ, peak_v=1.0)


def tone_at(t):
    """A tone under a raised cosine: band-limited, and known at any instant."""
    window = np.sin(np.pi * np.clip(t / TONE_S, 0, 1)) ** 2
    return window * np.cos(2 * np.pi * TONE_HZ * (t - TONE_S / 2))


TONE = tone_at(np.arange(round(TONE_S * RATE_HZ)) / RATE_HZ)


def expected_tone(record, clock=1.0):
    """The tone at a record's instants; drivers put one zero in front of a waveform."""
    t = record.start_s + np.arange(len(record.codes)) / record.sample_rate_hz
    return tone_at(clock * t - 1 / RATE_HZ)


def tone_gain(record, column=0):
    """How many volts of the tone a record holds, by least squares."""
    tone = expected_tone(record)
    return record.volts[:, column] @ tone / (tone @ tone)


@contextlib.contextmanager
def connected(*models, timeout_s=20, **options):
    """An emulated bench with both drivers connected."""
    with (
        EmulatedBench(*models, **options) as bench,
        connect_generator(Connection(bench.generator_resource, timeout_s=timeout_s)) as generator,
        connect_digitizer(Connection(bench.digitizer_resource, timeout_s=timeout_s)) as digitizer,
    ):

        def shot(samples=TONE, playback=ONE_VOLT, acquisition=SHORT):
            generator.load(samples, playback)
            digitizer.configure(acquisition)
            return shoot(generator, digitizer)

        yield SimpleNamespace(bench=bench, generator=generator, digitizer=digitizer, shot=shot)


@contextlib.contextmanager
def impatient(r, timeout_s):
    """A short timeout only while a fault is awaited, so that a busy machine fails nothing else."""
    links = [r.generator.link, r.digitizer.link]
    patient = [link.connection for link in links]
    for link in links:
        link.connection = replace(link.connection, timeout_s=timeout_s)
    yield
    for link, connection in zip(links, patient, strict=True):
        link.connection = connection


def visa(resource, timeout_ms=20_000):
    """A bare pyvisa session, as someone at the front panel or with a script of their own."""
    assert "127.0.0.1" in resource
    return pyvisa.ResourceManager("@py").open_resource(
        resource, read_termination="\n", write_termination="\n", timeout=timeout_ms
    )


def tell(resource, *commands):
    """Send commands past the driver, and wait until they have run."""
    with visa(resource) as session:
        for command in commands:
            session.write(command)
        session.query("*IDN?")


def eventually(condition, limit_s=20):
    deadline = time.monotonic() + limit_s
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.002)


@contextlib.contextmanager
def peer(answer, identity=b"Maker,Model,1,1", stale=b"", together=True):
    """A socket instrument that calls ``answer(line, connection, stop)`` for all but *IDN?.

    It shares no code with the emulator. Each connection begins with the bytes ``stale``. Unless
    ``together``, it keeps only the first of the lines that arrive in one read.
    """
    stop = threading.Event()

    def first_line(connection):
        return b"".join(connection.recv(4096).partition(b"\n")[:2])

    def serve(connection):
        with connection, connection.makefile("rb") as lines, contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.sendall(stale)
            while line := lines.readline(100) if together else first_line(connection):
                if line == b"*IDN?\n":
                    connection.sendall(identity + b"\n")
                elif answer(line.strip(), connection, stop) is False:
                    return

    def accept():
        while not stop.is_set():
            with contextlib.suppress(OSError):
                threading.Thread(target=serve, args=(listener.accept()[0],), daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(0.02)
        thread = threading.Thread(target=accept, daemon=True)
        thread.start()
        try:
            yield f"TCPIP::127.0.0.1::{listener.getsockname()[1]}::SOCKET"
        finally:
            stop.set()
            thread.join()


@contextlib.contextmanager
def transcript(monkeypatch, script, blocks=()):
    """Stand in for VISA: the driver must send exactly the script, and gets its replies.

    Entries are separated by " | " or lines, and read "command" or "query -> reply".
    """
    entries = [e.strip() for line in script.strip().splitlines() for e in line.split(" | ")]
    expected = [entry.partition(" -> ")[::2] for entry in entries]
    blocks, sent = list(blocks), []

    class Scripted:
        is_socket = False

        def __init__(self, *_):
            pass

        def clear(self):
            pass

        def close(self, broken):
            pass

        def write(self, message, timeout_s):
            sent.append(message.decode("latin-1").encode("unicode_escape").decode())

        def read_line(self):
            return expected[len(sent) - 1][1]

        def read_block(self, size):
            assert size == len(blocks[0])
            return blocks.pop(0)

    monkeypatch.setattr("tankbench.instruments.drivers.visa.link.Session", Scripted)
    try:
        yield "TCPIP::127.0.0.1,1::INSTR"
    finally:
        assert sent == [command for command, _ in expected]
