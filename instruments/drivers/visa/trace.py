"""The instruments' log, which at DEBUG level holds every byte that is sent and received."""

import base64
import contextlib
import logging
import platform
import re
import time
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

from tankbench import __version__

log = logging.getLogger("tankbench.instruments")

_LEADING_TEXT = re.compile(rb"[ -~\r\n]{0,4096}")


def log_bytes(address: str, arrow: str, data: bytes) -> None:
    """Log a message on one line: its leading text in quotes, and any rest as base64."""
    if log.isEnabledFor(logging.DEBUG):
        text = _LEADING_TEXT.match(data)[0]  # type: ignore[index]
        rest = base64.b64encode(data[len(text) :]).decode()
        log.debug("%s %s %r%s", address, arrow, text.decode(), f" base64:{rest}" if rest else "")


@contextlib.contextmanager
def tracing(path: Path) -> Iterator[None]:
    """Write the whole exchange with the instruments to ``path``, and the error that ends it."""
    handler = logging.FileHandler(path, "w", encoding="utf-8", errors="backslashreplace")
    handler.formatter = logging.Formatter("%(asctime)s.%(msecs)03dZ %(message)s", "%Y-%m-%dT%X")
    handler.formatter.converter = time.gmtime
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        libraries = ", ".join(f"{name} {version(name)}" for name in ("pyvisa", "pyvisa-py"))
        log.debug("tankbench %s, %s, on %s", __version__, libraries, platform.platform())
        yield
    except Exception as error:
        log.debug("Stopped by %s: %s", type(error).__name__, error)
        raise
    finally:
        log.setLevel(level)
        log.removeHandler(handler)
        handler.close()
