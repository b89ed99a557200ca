"""Further instruments on the bench: attenuators, channel boxes, thermometers."""

from typing import Any

from tankbench.instruments import drivers
from tankbench.instruments.errors import InstrumentError, RefusedError

from ...journal import Journal
from ..config.campaign import Point
from ..config.settings import Bench, emulated_model


class FurtherInstruments:
    """Those of ``[[bench.extra]]``. ``emulated_box`` is the address that "emulated" stands for."""

    def __init__(self, bench: Bench, emulated_box: str = "") -> None:
        self._bench, self._emulated_box = bench, emulated_box
        self._reached: dict[str, drivers.ScpiInstrument] = {}
        self._were_set_up = False

    def connect(self, generator: drivers.Identity | None) -> None:
        """Reach each one, and refuse any that turns out to be the ``generator``."""
        bench = self._bench
        for extra in bench.extra:
            if extra.name in self._reached:
                self._reached[extra.name].close()  # it may know no query that would prove the link
                self._reached[extra.name].link.open()
                continue
            real = emulated_model(extra.address) is None
            place = (extra.address, bench.visa_library) if real else (self._emulated_box, "@py")
            self._reached[extra.name] = drivers.connect_scpi(
                drivers.Connection(*place, bench.timeout_s),
                error_query=extra.error_query or None,
                identify=extra.identify,
            )
            if extra.identify and self._reached[extra.name].identity == generator:
                raise RefusedError(
                    f"'{extra.name}' is the generator under another address. Remove it: commands "
                    "sent to the generator from elsewhere could pass the voltage limit."
                )

    def set_up(self, point: Point) -> dict[str, dict[str, Any]]:
        """Send the point's commands; the ``settings`` returned are [command, reply] pairs."""
        self._were_set_up = True
        states = {}
        for name, instrument in self._reached.items():
            sent = [[command, instrument.send(command)] for command in point.setup[name]]
            states[name] = instrument.state() | {"settings": sent}
        return states

    def disconnect(self) -> None:
        """Let go of each one; its next command reconnects."""
        for instrument in self._reached.values():
            instrument.close()

    def close(self, journal: Journal) -> None:
        """Send the teardown commands, if anything was set up, and disconnect."""
        for extra in self._bench.extra if self._were_set_up else ():
            for command in extra.teardown:
                try:
                    self._reached[extra.name].send(command)
                except InstrumentError as failure:
                    journal.alarm(f"The teardown of {extra.name} failed: {failure}")
        self.disconnect()
