"""A pyvisa session whose every call is bounded in time."""

import contextlib
import socket
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from ...errors import RefusedError
from ..settings import Connection
from .trace import log, log_bytes

T = TypeVar("T")

MAX_LINE_BYTES = 1 << 20
# pyvisa-py's VXI-11 reads time out early when a large chunk arrives in many small pieces.
CHUNK_BYTES = 32_768


def bounded(call: Callable[[], T], limit_s: float) -> T:
    """Run ``call`` in a thread of its own, and give up on it after ``limit_s``.

    VISA timeouts are not enough: pyvisa-py's socket writes ignore them, and its reads apply them
    to each piece, so a stalled or trickling peer would hold the caller for ever.
    """
    results: list[T] = []
    errors: list[BaseException] = []
    done = threading.Event()

    def run() -> None:
        try:
            results.append(call())
        except BaseException as error:
            errors.append(error)
        done.set()

    threading.Thread(target=run, name="tankbench-visa", daemon=True).start()
    deadline = time.monotonic() + limit_s
    # Short waits, since Windows delivers Ctrl-C only between them.
    while not done.wait(0.05):
        if time.monotonic() > deadline:
            raise TimeoutError
    if errors:
        raise errors[0]
    return results[0]


def is_timeout(error: BaseException) -> bool:
    """Whether ``error`` is Python's timeout, or VISA's."""
    from pyvisa.constants import VI_ERROR_TMO

    return isinstance(error, TimeoutError) or getattr(error, "error_code", None) == VI_ERROR_TMO


class _ClosableSocket(socket.socket):
    """Raises when the peer has closed, where pyvisa-py would spin until its timeout."""

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        data = super().recv(size, flags)
        if size and not data:
            raise ConnectionResetError("the instrument closed the connection")
        return data


def resource_manager(connection: Connection) -> Any:
    """The VISA library for ``connection``. It is shared by the process, so never close it."""
    import pyvisa

    try:
        manager = pyvisa.ResourceManager(connection.library)
    except Exception as error:
        raise RefusedError(
            f"the VISA library {connection.library!r} cannot be loaded ({error}). Use '@py', or "
            "install the vendor's VISA and use '@ivi' or its path."
        ) from error
    if connection.library == "@py":  # Vendor libraries also take aliases.
        try:
            pyvisa.rname.parse_resource_name(connection.resource)
        except pyvisa.rname.InvalidResourceName as error:
            raise RefusedError(
                f"{connection.resource!r} is not a VISA resource; use a form such as "
                "'TCPIP::192.0.2.10::INSTR' or 'TCPIP::192.0.2.10::5025::SOCKET'."
            ) from error
    return manager


class Session:
    """An open VISA resource. Its calls may block, so ``Link`` runs them through ``bounded``."""

    def __init__(self, manager: Any, connection: Connection) -> None:
        timeout_ms = max(1, round(1000 * connection.timeout_s))
        self._address = connection.resource
        log.debug("%s connecting through %s", self._address, connection.library)
        self._resource = manager.open_resource(connection.resource, open_timeout=timeout_ms)
        self._socket = self._adopt_socket()
        self._resource.timeout = timeout_ms
        self._resource.read_termination = "\n"
        self.is_socket = self._resource.resource_name.upper().endswith("::SOCKET")

    def _adopt_socket(self) -> socket.socket | None:
        """Take hold of pyvisa-py's socket, if there is one; it has no public way to tune it."""
        session = getattr(self._resource.visalib, "sessions", {}).get(self._resource.session)
        for holder, name in [(session, "interface"), (getattr(session, "interface", None), "sock")]:
            plain = getattr(holder, name, None)
            if type(plain) is socket.socket:
                adopted = _ClosableSocket(plain.family, plain.type, fileno=plain.detach())
                setattr(holder, name, adopted)
                # Without this, a query that follows a command waits 40 ms for an acknowledgement.
                with contextlib.suppress(OSError):
                    adopted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return adopted
        return None

    def clear(self) -> None:
        """Make the instrument drop any half-received command and unread reply."""
        import pyvisa

        # A new socket has nothing pending, and some USB instruments do not support a clear.
        if not self.is_socket:
            log.debug("%s device clear", self._address)
            with contextlib.suppress(pyvisa.VisaIOError, NotImplementedError):
                self._resource.clear()

    def write(self, message: bytes, timeout_s: float) -> None:
        """Send one message, and set the VISA timeout for it and its reply."""
        self._resource.timeout = max(1, round(1000 * timeout_s))
        log_bytes(self._address, "<-", message + b"\n")
        self._resource.write_raw(message + b"\n")

    def read_line(self) -> str:
        """One reply, without its terminator."""
        line = self._read(MAX_LINE_BYTES, to_terminator=True)
        if len(line) >= MAX_LINE_BYTES or (self.is_socket and not line.endswith(b"\n")):
            raise ValueError("the reply has no end")
        return line.decode("latin-1").strip()

    def read_block(self, size: int) -> bytes:
        """A definite-length block of exactly ``size`` bytes, and the line feed after it."""
        start = self._read(CHUNK_BYTES, to_terminator=True)
        digits = int(start[1:2]) if start[:1] == b"#" and start[1:2].isdigit() else 0
        if not digits or not start[2 : 2 + digits].isdigit():
            raise ValueError(f"the reply begins {start[:20]!r}, which is no definite-length block")
        promised = int(start[2 : 2 + digits])
        if promised != size:
            raise ValueError(f"the block has {promised} bytes instead of {size}")
        data = start[2 + digits :]
        # Reading by count needs no END flag, which pyvisa-py loses at multiples of its chunk.
        self._resource.read_termination = None
        if len(data) <= size:
            data += self._read(size + 1 - len(data))
        self._resource.read_termination = "\n"
        if data[size:] != b"\n":
            raise ValueError("the block does not end where its header says")
        return data[:size]

    def _read(self, most: int, to_terminator: bool = False) -> bytes:
        data = bytes(self._resource.read_bytes(most, CHUNK_BYTES, break_on_termchar=to_terminator))
        log_bytes(self._address, "->", data)
        return data

    def close(self, *, broken: bool) -> None:
        """Release the resource; ``broken`` cuts the connection, which frees a blocked call."""
        log.debug("%s disconnecting", self._address)
        if broken and self._socket is not None:
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
        with contextlib.suppress(Exception):
            bounded(self._resource.close, 1.0)
