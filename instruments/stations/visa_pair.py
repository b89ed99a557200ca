"""A waveform generator and a digitizer, reached over VISA and joined by a trigger cable."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import drivers
from ..drivers import Acquisition, Connection, Plan, Playback, Record
from ..drivers.instrument import retried
from ..drivers.settings import digitizer_roles
from ..drivers.shot import fire_and_fetch
from ..errors import InstrumentError, LinkError
from .station import Station


class DigitizerWiring(NamedTuple):
    """One digitizer of several: how to reach it, its hydrophones' inputs, and its trigger's."""

    connection: Connection
    channels: tuple[int, ...]
    trigger: Literal["auto", "ext"] | int


class VisaPair(Station):
    """The instruments at two connections; ``generator`` is the driver of the first.

    ``digitizer`` may be the wiring of several on one trigger. An acquisition's channels are then
    the hydrophones, which are dealt out among them in order.
    """

    generator: drivers.Generator

    def __init__(
        self, generator: Connection, digitizer: Connection | Sequence[DigitizerWiring]
    ) -> None:
        self._wiring = () if isinstance(digitizer, Connection) else tuple(digitizer)
        alone = [digitizer] if isinstance(digitizer, Connection) else []
        self._connections = generator, *alone, *(one.connection for one in self._wiring)
        self._digitizers: list[drivers.Digitizer] = []
        self._reached: list[drivers.Generator | drivers.Digitizer] = []

    def __str__(self) -> str:
        return ", ".join(str(instrument.identity) for instrument in self._reached)

    def connect(self) -> None:
        if self._reached:  # After a restart, the first query only finds the old connection dead.
            retried(lambda: self.generator.link.query("*IDN?"))
            self.make_safe()
        else:
            self.generator = drivers.connect_generator(self._connections[0])
            self._reached.append(self.generator)
        for digitizer in self._digitizers:
            retried(functools.partial(digitizer.link.query, "*IDN?"))
        for connection in self._connections[len(self._reached) :]:
            self._digitizers.append(drivers.connect_digitizer(connection))
            self._reached.append(self._digitizers[-1])

    def _shares(self, whole: Acquisition) -> Iterator[tuple[drivers.Digitizer, Acquisition]]:
        """Each digitizer, with its part of the acquisition."""
        if not self._wiring:
            yield self._digitizers[0], whole
        ranges_v = iter(whole.ranges_v)
        for digitizer, (_, channels, trigger) in zip(self._digitizers, self._wiring, strict=False):
            own = tuple(next(ranges_v) for _ in channels)
            yield digitizer, replace(whole, channels=channels, range_v=own, trigger=trigger)

    def plan(self, points: int, playback: Playback, acquisition: Acquisition) -> Plan:
        self.generator.check(points, playback)
        plans = [digitizer.plan(own) for digitizer, own in self._shares(acquisition)]
        # The slowest sets the time, and the mean record's size gives the capture's.
        slowest = max(plans, key=lambda plan: plan.window_s)
        ranges_v = tuple(range_v for plan in plans for range_v in plan.ranges_v)
        size = sum(plan.points * plan.code_bytes * len(plan.ranges_v) for plan in plans)
        return replace(
            slowest, points=size // (slowest.code_bytes * len(ranges_v)), ranges_v=ranges_v
        )

    def prepare(
        self, samples: NDArray[np.float64], playback: Playback, acquisition: Acquisition
    ) -> None:
        self.generator.load(samples, playback)
        for digitizer, own in self._shares(acquisition):
            digitizer.configure(own)
        self._prepared = samples, playback, acquisition

    def state(self) -> dict[str, dict[str, Any]]:
        roles = ["generator", *digitizer_roles(len(self._digitizers))]
        # An instrument that has restarted since the last shot may only be found out here. The
        # driver then reconnects, and reports the settings of one that is no longer set up.
        for _ in range(2):
            drops = [instrument.link.drops for instrument in self._reached]
            state = {role: one.state() for role, one in zip(roles, self._reached, strict=True)}
            if drops == [instrument.link.drops for instrument in self._reached]:
                return state
            self.prepare(*self._prepared)
        raise LinkError(f"{self}: the connection keeps dropping; check the cables.")

    def shoot_all(self, on_fire: Callable[[], None]) -> tuple[Record, ...]:
        def switch_off() -> None:
            with contextlib.suppress(InstrumentError):  # the record is still worth fetching
                self.make_safe()

        self.safe = False
        return fire_and_fetch(self.generator, self._digitizers, switch_off, on_fire)

    def make_safe(self) -> None:
        self.generator.output_off()
        self.safe = True

    def disconnect(self) -> None:
        for instrument in self._reached:
            instrument.link.close()

    def close(self) -> None:
        try:
            if self._reached:
                self.generator.close()
            self.safe = True
        except InstrumentError as error:
            # A generator that was off, and then went out of reach, is still off.
            self.safe &= isinstance(error, LinkError)
            raise
        finally:
            self.disconnect()
