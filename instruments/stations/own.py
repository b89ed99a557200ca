"""A lab's own class as a station: a DAQ card or a radio behind its maker's library."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..drivers import Acquisition, Plan, Playback, Record
from ..drivers.generators.waveform import checked_samples
from ..errors import InstrumentError, LinkError, RefusedError
from .station import Station, record_of, refuse_silence

# The code of a sample at the input's range. It leaves room for a converter that reads beyond it.
_FULL_SCALE = 2**30


class OwnObject:
    """An object of a lab's class, which ``make()`` connects. Whatever it raises is a fault."""

    def __init__(self, name: str, location: str, make: Callable[[], Any]) -> None:
        self.name, self._location, self._make = name, location, make
        self._device: Any = None

    @property
    def is_open(self) -> bool:
        """Whether there is an object now."""
        return self._device is not None

    @contextlib.contextmanager
    def _faults(self, doing: str, kind: type[InstrumentError]) -> Iterator[None]:
        try:
            yield
        except InstrumentError:
            raise
        except (Exception, SystemExit) as error:
            raise kind(f"{self.name}: {doing} raised {type(error).__name__}: {error}") from error

    def open(self) -> None:
        """Connect, unless connected."""
        if self._device is None:
            with self._faults("connecting", LinkError):
                self._device = self._make()

    def call(self, method: str, *args: Any, fault: type[InstrumentError] = InstrumentError) -> Any:
        """The method's result, or None if the class lacks it."""
        self.open()
        with self._faults(method, fault):
            return getattr(self._device, method)(*args) if hasattr(self._device, method) else None

    @contextlib.contextmanager
    def replaced_on_fault(self) -> Iterator[None]:
        """After a fault inside, the next call makes a new object, which may get through."""
        try:
            yield
        except InstrumentError:
            self.close()
            raise

    def state(self) -> dict[str, Any]:
        """The object's identity, as a capture stores it."""
        about = dict.fromkeys(["manufacturer", "serial", "firmware"], "") | {"driver": "own"}
        return about | {"model": self._location.rpartition(":")[2], "resource": self._location}

    def close(self) -> None:
        """Let go of the object."""
        if self.is_open:
            with contextlib.suppress(InstrumentError):  # It is often closed because it has failed.
                self.call("close")
        self._device = None


class OwnStation(Station):
    """``make()`` connects, and gives an object with ``play_and_record`` and ``make_safe``.

    See docs/own-equipment.md. After a fault the object is closed, and another is made.
    """

    clipping_retakes = 1

    def __init__(self, name: str, make: Callable[[], Any]) -> None:
        self._own = OwnObject(name, name, make)

    def __str__(self) -> str:
        return self._own.name

    def connect(self) -> None:
        self.disconnect()
        self.make_safe()

    def plan(self, points: int, playback: Playback, acquisition: Acquisition) -> Plan:
        rate = playback.sample_rate_hz
        count = math.ceil(acquisition.pretrigger_s * rate) + math.ceil(
            acquisition.duration_s * rate
        )
        return Plan(rate, count, 4, acquisition.span_s, count, "none", acquisition.ranges_v)

    def prepare(
        self, samples: NDArray[np.float64], playback: Playback, acquisition: Acquisition
    ) -> None:
        self._own.open()
        volts = checked_samples(samples, playback) * playback.peak_v
        self._rate, self._acquisition = playback.sample_rate_hz, acquisition
        self._lead = math.ceil(acquisition.pretrigger_s * self._rate)
        tail = self.plan(volts.size, playback, acquisition).points - self._lead - volts.size
        self._volts = np.pad(volts, (self._lead, max(tail, 1)))  # The output ends at 0 V.

    def state(self) -> dict[str, dict[str, Any]]:
        return {role: self._own.state() | {"settings": {}} for role in ("generator", "digitizer")}

    def shoot_all(self, on_fire: Callable[[], None]) -> tuple[Record, ...]:
        acquisition, self.safe = self._acquisition, False
        arguments = self._volts.copy(), self._rate, acquisition.channels
        on_fire()
        with self._own.replaced_on_fault():
            try:
                heard = self._own.call("play_and_record", *arguments)
            finally:
                with contextlib.suppress(InstrumentError):  # ``safe`` stays false, and says so
                    self.make_safe()
        steps_v = np.array(acquisition.ranges_v) / _FULL_SCALE
        codes = np.rint(self._checked(heard) / steps_v).clip(1 - 2**31, 2**31 - 1).astype(np.int32)
        refuse_silence(self, codes, "Check the inputs' numbers and cables.")
        return (record_of(codes, _FULL_SCALE, self._rate, self._lead, acquisition),)

    def _checked(self, heard: Any) -> NDArray[np.float64]:
        """[samples, channels] the volts, if they are the whole shot."""
        wanted = (self._volts.size, len(self._acquisition.channels))
        try:
            volts = np.asarray(heard)
        except ValueError:  # channels of unequal length
            volts = np.array(None)
        if volts.ndim == 1 and wanted[1] == 1:
            volts = volts[:, None]
        text = (
            f"{self}: play_and_record returned {volts.dtype} of shape {volts.shape}; return "
            f"floating-point volts [samples, channels], of shape {wanted}."
        )
        if volts.dtype.kind != "f" or volts.shape[1:] != wanted[1:]:
            raise RefusedError(text)
        if len(volts) < wanted[0]:  # samples were lost, which another try may mend
            raise InstrumentError(text)
        if not np.isfinite(volts).all():
            raise InstrumentError(f"{self}: play_and_record returned NaN or infinity.")
        return volts.astype(np.float64)

    def make_safe(self) -> None:
        with self._own.replaced_on_fault():
            self._own.call("make_safe", fault=LinkError)
        self.safe = True

    def disconnect(self) -> None:
        self._own.close()

    def close(self) -> None:
        try:
            if self._own.is_open or not self.safe:
                self.make_safe()
        finally:
            self.disconnect()
