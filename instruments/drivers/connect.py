"""Connecting to instruments."""

from typing import Any

from ..errors import RefusedError
from .digitizers.digitizer import Digitizer
from .generators.generator import Generator
from .instrument import ScpiInstrument, retried
from .registry import matching_driver, named_driver
from .settings import Connection
from .visa.link import Link


def connect_generator(connection: Connection | str) -> Generator:
    """Connect with the driver that fits ``*IDN?``, and switch the outputs off first thing."""
    generator: Generator = _connect(connection, Generator)
    try:
        generator.output_off()
    except BaseException:
        generator.link.close()
        raise
    return generator


def connect_digitizer(connection: Connection | str) -> Digitizer:
    """Connect with the driver that fits ``*IDN?``. No setting is changed."""
    digitizer: Digitizer = _connect(connection, Digitizer)
    return digitizer


def connect_scpi(
    connection: Connection | str, *, error_query: str | None = "SYST:ERR?", identify: bool = True
) -> ScpiInstrument:
    """Connect to any instrument, which may lack an error queue or ``*IDN?``."""
    instrument = ScpiInstrument(_link(connection, identify), error_query)
    retried(instrument.link.open)
    return instrument


def _link(connection: Connection | str, identify: bool = True) -> Link:
    settings = connection if isinstance(connection, Connection) else Connection(connection)
    return Link(settings, identify=identify)


def _connect(connection: Connection | str, kind: type) -> Any:
    link = _link(connection)
    named = named_driver(link.connection.driver) if link.connection.driver else None
    retried(link.open)
    try:
        driver = named or matching_driver(link)
        if not issubclass(driver, kind):
            raise RefusedError(
                f"{link}: this is not a {kind.__name__.lower()}; are the addresses swapped?"
            )
        return driver(link)
    except BaseException:
        link.close()
        raise
