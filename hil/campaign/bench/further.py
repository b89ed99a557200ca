"""Further instruments on the bench: positioners, attenuators, channel boxes, thermometers."""

from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from tankbench.instruments import drivers
from tankbench.instruments.drivers.instrument import retried
from tankbench.instruments.errors import InstrumentError, RefusedError

from ...log import Log
from ...readings.columns import reply_values
from .. import clock
from ..config import wiring
from ..config.campaign import Point
from ..config.settings import Bench, Extra, Wait, emulated_model
from .hook import Hook

# Often enough to cost a scan little time, and seldom enough for a slow serial controller.
_ASK_EVERY = timedelta(seconds=0.05)
# The relative error that writing a number as text may leave in it.
_ROUNDING = 1e-9


def _has_arrived(reply: str, target: str, within: float) -> bool:
    """Numbers are compared as numbers, in units with no prefix; anything else as text."""
    found, wanted = reply_values(reply), reply_values(target)
    return len(found) == len(wanted) and all(
        str(one).upper() == str(other).upper()
        if isinstance(one, str) or isinstance(other, str)
        else abs(one - other) <= within + _ROUNDING * abs(other)
        for one, other in zip(found, wanted, strict=True)
    )


class FurtherInstruments:
    """Those of ``[[bench.extra]]``. ``emulated_box`` is the address that "emulated" stands for."""

    def __init__(
        self, bench: Bench, folder: Path, wait_until: Callable[[datetime], None], emulated_box: str
    ) -> None:
        self._bench, self._wait_until, self._emulated_box = bench, wait_until, emulated_box
        self._reached: dict[str, drivers.ScpiInstrument] = {}
        self._hooks = {
            e.name: Hook(
                e.name, e.address, wiring.own_class(e.address, e.options, ["set_up"], folder)
            )
            for e in bench.extra
            if e.is_hook
        }
        self._were_set_up = False

    def connect(self, generator: drivers.Identity | None) -> None:
        """Reach each one, and refuse any that turns out to be the ``generator``."""
        bench = self._bench
        for extra in bench.extra:
            if extra.is_hook:
                self._hooks[extra.name].open()
                continue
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
        """Send the point's commands, and wait until everything has arrived and settled.

        The ``settings`` returned are [command, reply] pairs.
        """
        self._were_set_up = True
        states: dict[str, dict[str, Any]] = {}
        for extra in self._bench.extra:
            setup = point.setup[extra.name]
            if hook := self._hooks.get(extra.name):
                hook.set_up(setup.values)
                states[extra.name] = hook.state() | {"settings": []}
                continue
            instrument = self._listening(extra)
            sent = [[command, instrument.send(command)] for command in setup.commands]
            # The reply to a query that is also a reading would be stale, beside the true one.
            sent = [pair for pair in sent if pair[0] not in extra.readings]
            states[extra.name] = instrument.state() | {"settings": sent}
        for extra, wait, target in self._waits(point):
            self._await(extra, wait, target, wait.timeout_s)
        self._wait_until(clock.now() + timedelta(seconds=self._bench.settle_s))
        return states

    def read(self, point: Point, states: dict[str, dict[str, Any]]) -> None:
        """Add the readings to ``states``. A position must still hold: a slide can overshoot."""
        for extra, wait, target in self._waits(point):
            if wait.within:
                self._await(extra, wait, target, 0)
        for extra in self._bench.extra:
            if hook := self._hooks.get(extra.name):
                replies = [list(pair) for pair in hook.readings().items()]
            else:
                replies = [
                    [query, self._reached[extra.name].send(query) or ""] for query in extra.readings
                ]
            states[extra.name]["settings"] += replies

    def _waits(self, point: Point) -> Iterator[tuple[Extra, Wait, str]]:
        for extra in self._bench.extra:
            for wait, target in zip(extra.waits, point.setup[extra.name].targets, strict=True):
                yield extra, wait, target

    def _await(self, extra: Extra, wait: Wait, target: str, limit_s: float) -> None:
        instrument = self._hooks.get(extra.name) or self._reached[extra.name]
        limit = clock.now() + timedelta(seconds=limit_s)
        while not _has_arrived(reply := instrument.send(wait.query) or "", target, wait.within):
            if clock.now() >= limit:
                when = f"after {limit_s:g} s"
                remedy = "Check that it moves, or raise the wait's timeout_s"
                if not limit_s:
                    when, remedy = "just before firing", "It has moved on; raise settle_s or within"
                margin = f" ± {wait.within:g}" * bool(wait.within)
                raise InstrumentError(
                    f"{extra.name}: {wait.query} is {reply[:80]!r} {when}, and not "
                    f"{target}{margin}, so nothing was fired. {remedy}."
                )
            self._wait_until(clock.now() + _ASK_EVERY)

    def _listening(self, extra: Extra) -> drivers.ScpiInstrument:
        """The instrument, on a connection that is known to be alive.

        After a restart, the first command into its old socket is lost with no error. Asking its
        error queue shows that; without one, a capture would bear a setting that it never had.
        """
        instrument = self._reached[extra.name]
        if instrument.link.is_socket and not extra.error_query:
            if extra.identify:
                retried(lambda: instrument.link.query("*IDN?"))
            else:
                instrument.close()
        return instrument

    def disconnect(self) -> None:
        """Let go of each one; its next command reconnects."""
        for instrument in self._reached.values():
            instrument.close()

    def close(self, log: Log) -> None:
        """Send the teardown commands, if anything was set up, and disconnect."""
        for extra in self._bench.extra if self._were_set_up else ():
            for command in ["teardown"] if extra.is_hook else extra.teardown:
                try:
                    if extra.is_hook:
                        self._hooks[extra.name].call(command)
                    else:
                        self._listening(extra).send(command)
                except InstrumentError as failure:
                    log.alarm(f"The teardown of {extra.name} failed: {failure}")
        for hook in self._hooks.values():
            hook.close()
        self.disconnect()
