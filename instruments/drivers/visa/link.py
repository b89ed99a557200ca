"""SCPI exchanges with one instrument, which never hang and never fall out of step."""

import math
import re
from collections.abc import Callable
from typing import TypeVar

from ...errors import InstrumentError, LinkError
from ..records import Identity
from ..settings import Connection
from .text import check_command
from .trace import log
from .transport import Session, bounded, is_timeout, resource_manager

T = TypeVar("T")

# A transfer may take timeout_s, and then as long as it would need at this pace.
SLOWEST_BYTES_PER_S = 250_000
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Link:
    """The connection that a driver talks through.

    Any failure, Ctrl-C included, drops the connection, because a late reply would be taken for
    the answer to the next query. The next call reopens it and checks that the same instrument
    is there. Every method raises ``LinkError`` on a timeout or a garbled reply.

    Parameters
    ----------
    connection
        The address, VISA library and timeout; or just a VISA resource string.
    identify
        Whether to ask ``*IDN?`` on connecting.

    Attributes
    ----------
    identity : Identity
        Its answer to that.
    is_socket : bool
        Whether this is a raw socket, on which only a line feed marks the end of a message.
    """

    def __init__(self, connection: Connection | str, *, identify: bool = True) -> None:
        if not isinstance(connection, Connection):
            connection = Connection(connection)
        self.connection = connection
        self.identity = Identity("", "", "", "")
        self.is_socket = False
        self.on_drop: Callable[[], None] = lambda: None
        self._identify = identify
        self._manager = resource_manager(connection)
        self._session: Session | None = None

    def __str__(self) -> str:
        return f"{self.identity} at {self.connection.resource}".removeprefix(" at ")

    @property
    def is_open(self) -> bool:
        """Whether there is a connection, as far as is known."""
        return self._session is not None

    def open(self) -> None:
        """Connect, unless connected."""
        if self._session is not None:
            return
        limit_s = self.connection.timeout_s
        session = self._attempt(
            "connecting", lambda: Session(self._manager, self.connection), limit_s
        )
        self._session, self.is_socket = session, session.is_socket
        self._attempt("connecting", session.clear, limit_s)
        if not self._identify:
            return
        found, known = Identity.parse(self.query("*IDN?")), self.identity
        if str(known) and (found.model, found.serial) != (known.model, known.serial):
            raise self.fail(
                f"{found} (serial {found.serial}) now answers at this address instead of serial "
                f"{known.serial}; check the addresses"
            )
        self.identity = found

    def close(self, *, broken: bool = False) -> None:
        """Disconnect; the driver forgets what it had set."""
        session, self._session = self._session, None
        self.on_drop()
        if session is not None:
            session.close(broken=broken)

    def fail(self, reason: str) -> LinkError:
        """Drop the connection, and return the error to raise."""
        log.debug("%s failed: %s", self.connection.resource, reason)
        self.close(broken=True)
        return LinkError(f"{self}: {reason}.")

    def write(self, *commands: str) -> None:
        """Send each command as a message of its own."""
        for command in commands:
            self._exchange(command, b"", lambda _: None)

    def write_data(self, command: str, data: bytes) -> None:
        """Send ``command`` followed directly by binary ``data``."""
        self._exchange(command, data, lambda _: None, len(data) / SLOWEST_BYTES_PER_S)

    def write_block(self, command: str, data: bytes) -> None:
        """Send ``command`` followed by ``data`` as a definite-length block."""
        self.write_data(f"{command}#{len(str(len(data)))}{len(data)}", data)

    def query(self, command: str, extra_s: float = 0.0) -> str:
        """The reply to ``command``, which may take ``extra_s`` longer than the timeout."""
        return self._exchange(command, b"", Session.read_line, extra_s)

    def query_block(self, command: str, size: int) -> bytes:
        """The block that answers ``command``; any length but ``size`` bytes is an error."""
        extra_s = size / SLOWEST_BYTES_PER_S
        return self._exchange(
            command, b"", lambda s: s.read_block(size), extra_s, allow_silence=False
        )

    def query_number(self, command: str) -> float:
        """The finite number that answers ``command``."""
        return self.query_numbers(command, 1)[0]

    def query_numbers(self, command: str, count: int) -> list[float]:
        """The ``count`` numbers, separated by commas, that answer ``command``."""
        reply = self.query(command)
        fields = [field.strip() for field in reply.split(",")]
        numbers = [float(f) if _NUMBER.fullmatch(f) else math.nan for f in fields]
        if len(numbers) != count or not all(map(math.isfinite, numbers)):
            raise self.fail(f"{command} was answered with {reply[:80]!r}")
        return numbers

    def expect(self, command: str, wanted: str | float, tolerance: float = 1e-6) -> None:
        """Read a setting back, and raise ``InstrumentError`` unless it is ``wanted``."""
        self.compare(command, self.query(command), wanted, tolerance)

    def compare(self, name: str, found: str, wanted: str | float, tolerance: float = 1e-6) -> None:
        """Compare words without case or quotes, and numbers without their unit."""
        if isinstance(wanted, str):
            same = found.strip('"').upper() == wanted.upper()
        else:
            number = _NUMBER.match(found)
            same = number is not None and math.isclose(
                float(number[0]), wanted, rel_tol=tolerance, abs_tol=1e-12
            )
        if not same:
            raise InstrumentError(
                f"{self}: {name} reads back {found!r} instead of {wanted!r}. The instrument did "
                "not take the setting, or it was changed at the front panel."
            )

    def errors(self, query: str = "SYST:ERR?", extra_s: float = 0.0) -> list[str]:
        """Empty the SCPI error queue, and return what it held."""
        found: list[str] = []
        while len(found) < 40:
            reply = self.query(query, extra_s)
            if re.match(r"[-+]?0+\s*(,|$)|\"?no error", reply, re.IGNORECASE):
                break
            found.append(reply)
        return found

    def check_errors(self, doing: str, extra_s: float = 0.0) -> None:
        """Raise ``InstrumentError`` if the SCPI error queue holds anything."""
        if found := self.errors(extra_s=extra_s):
            raise InstrumentError(f"{self}: while {doing}, it reported {'; '.join(found[:5])}.")

    def _exchange(
        self,
        command: str,
        data: bytes,
        read: Callable[[Session], T],
        extra_s: float = 0.0,
        *,
        allow_silence: bool = True,
    ) -> T:
        """Without ``allow_silence``, the extra time is only for a reply that keeps coming."""
        message = check_command(command).encode("ascii") + data
        self.open()
        session = self._session
        assert session is not None
        limit_s = self.connection.timeout_s + extra_s

        def exchange() -> T:
            session.write(message, limit_s if allow_silence else self.connection.timeout_s)
            return read(session)

        return self._attempt(f"at {command[:60]!r}", exchange, limit_s)

    def _attempt(self, doing: str, call: Callable[[], T], limit_s: float) -> T:
        try:
            return bounded(call, limit_s)
        except Exception as error:  # pyvisa-py raises many kinds, plain Exception among them.
            reason = " ".join(str(error).split()).rstrip(".") or type(error).__name__
            if is_timeout(error):
                reason = f"timed out (timeout_s is {self.connection.timeout_s:g})"
            raise self.fail(
                f"{doing}: {reason}. Check that it is on, the address and cable, and that no "
                "other program holds it"
            ) from error
        except BaseException:
            self.close(broken=True)
            raise
