"""A waveform generator and a digitizer, reached over VISA and joined by a trigger cable."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import drivers
from ..drivers import Acquisition, Connection, Plan, Playback, Record
from ..drivers.instrument import retried
from ..drivers.shot import fire_and_fetch
from ..errors import InstrumentError, LinkError
from .station import Station


class VisaPair(Station):
    """The instruments at two connections; ``generator`` and ``digitizer`` are their drivers."""

    generator: drivers.Generator
    digitizer: drivers.Digitizer

    def __init__(self, generator: Connection, digitizer: Connection) -> None:
        self._connections = generator, digitizer
        self._reached: list[drivers.Generator | drivers.Digitizer] = []

    def __str__(self) -> str:
        return f"{self.generator.identity}, {self.digitizer.identity}"

    def connect(self) -> None:
        if self._reached:  # After a restart, the first query only finds the old connection dead.
            retried(lambda: self.generator.link.query("*IDN?"))
            self.make_safe()
        else:
            self.generator = drivers.connect_generator(self._connections[0])
            self._reached.append(self.generator)
        if self._reached[1:]:
            retried(lambda: self.digitizer.link.query("*IDN?"))
        else:
            self.digitizer = drivers.connect_digitizer(self._connections[1])
            self._reached.append(self.digitizer)

    def plan(self, points: int, playback: Playback, acquisition: Acquisition) -> Plan:
        self.generator.check(points, playback)
        return self.digitizer.plan(acquisition)

    def prepare(
        self, samples: NDArray[np.float64], playback: Playback, acquisition: Acquisition
    ) -> None:
        self.generator.load(samples, playback)
        self.digitizer.configure(acquisition)
        self._prepared = samples, playback, acquisition

    def state(self) -> dict[str, dict[str, Any]]:
        # An instrument that has restarted since the last shot may only be found out here. The
        # driver then reconnects, and reports the settings of one that is no longer set up.
        for _ in range(2):
            drops = [instrument.link.drops for instrument in self._reached]
            state = {"generator": self.generator.state(), "digitizer": self.digitizer.state()}
            if drops == [instrument.link.drops for instrument in self._reached]:
                return state
            self.prepare(*self._prepared)
        raise LinkError(f"{self}: the connection keeps dropping; check the cables.")

    def shoot(self, on_fire: Callable[[], None]) -> Record:
        def switch_off() -> None:
            with contextlib.suppress(InstrumentError):  # the record is still worth fetching
                self.make_safe()

        self.safe = False
        return fire_and_fetch(self.generator, self.digitizer, switch_off, on_fire)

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
