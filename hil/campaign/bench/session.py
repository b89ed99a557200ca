"""A bench once it is connected. Whatever ends its use, the output is switched off."""

import contextlib
import functools
import hashlib
import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar

from tankbench.instruments import drivers
from tankbench.instruments.errors import InstrumentError, RefusedError
from tankbench.processing.errors import ConfigError

from ...journal import Journal
from .. import clock
from ..config import wiring
from ..config.plan import Campaign, Point, Shot
from ..config.settings import Bench, address_key, emulated_model
from ..execution.folder import exclusive
from ..execution.interrupts import Interrupts
from ..execution.simulation import truth
from .emulated import Water, serve
from .ranging import Ranges
from .waveform import waveform

T = TypeVar("T")

# From this long a wait, someone may have been at the knobs: start from a reset after it.
_LONG_WAIT_S = 60.0


class TooLateError(RefusedError):
    """The schedule ended while a shot was being set up; no instrument is at fault."""


@dataclass(frozen=True)
class Take:
    """One firing: its record, and what the capture should say of it."""

    record: drivers.Record
    ranges_v: Ranges
    start_utc: datetime
    metadata: dict[str, Any]
    arrays: Mapping[str, Any]


def bench_of(campaign: Campaign) -> Bench:
    """The campaign's bench, which only ``simulate`` can do without."""
    if campaign.bench is None:
        raise ConfigError(
            f"{campaign.source}: has no [bench] table. Add one ('tankbench init' writes an "
            "example), or use 'tankbench simulate', which needs none."
        )
    return campaign.bench


@contextlib.contextmanager
def _reserved(address: str) -> Iterator[None]:
    """Keep this computer's other campaigns, and 'check', away from a generator in use."""
    name = hashlib.sha256(address_key(address).encode()).hexdigest()[:16]
    refusal = f"another tankbench is using the generator at {address}; wait for it, or stop it."
    with contextlib.ExitStack() as stack:
        # Another user's lock file may be unwritable, which must not cost a night's campaign.
        with contextlib.suppress(OSError):
            path = Path(tempfile.gettempdir()) / f"tankbench-{name}.lock"
            stack.enter_context(exclusive(path, refusal))
        yield


def switch_off(connection: Mapping[str, Any], journal: Journal) -> None:
    """Switch off the generator that an earlier run used, which a kill may have left on."""
    try:
        with _reserved(connection["resource"]):
            drivers.connect_generator(drivers.Connection(**connection)).close()
    except ConfigError:
        journal.log("Another tankbench has the generator now, and answers for its output.")
    except InstrumentError as error:
        journal.alarm(f"Could not make sure that the last run's generator is off: {error}")
    else:
        journal.log("The generator's output is off.")


def _about(instrument: drivers.Generator | drivers.Digitizer | drivers.ScpiInstrument) -> Any:
    """Its identity, and under "state" the settings that it reads back."""
    about = instrument.state()
    about["state"] = about.pop("settings")
    return about


class Rig(contextlib.ExitStack):
    """The campaign's instruments, connected; emulated ones are served for as long."""

    def __init__(self, campaign: Campaign, interrupts: Interrupts, journal: Journal) -> None:
        super().__init__()
        self.campaign, self.bench = campaign, bench_of(campaign)
        self._interrupts, self._journal = interrupts, journal
        self._extras: dict[str, drivers.ScpiInstrument] = {}
        self._emulator: Any = None
        self._links: list[drivers.Link] = []
        # No shot is fired before ``quiet_from``, nor at or after ``deadline``.
        self.quiet_from = clock.now()
        self.deadline: datetime | None = None
        self._known_off, self._set_up = True, False

    def __enter__(self) -> "Rig":
        try:
            self._connect()
        except BaseException as error:
            self.__exit__(type(error), error, error.__traceback__)
            if isinstance(error, RefusedError):
                raise ConfigError(f"{self.campaign.source} [bench]: {error}") from None
            raise
        return self

    def __exit__(self, *details: Any) -> bool | None:
        with self._interrupts.held():
            return super().__exit__(*details)

    def _connect(self) -> None:
        bench, where = self.bench, f"{self.campaign.source} [bench]"
        generator, digitizer = bench.generator, bench.digitizer
        if bench.emulated:
            self._emulator = self.enter_context(serve(bench, self.campaign.options.seed, where))
            generator = self._emulator.generator_resource
            digitizer = self._emulator.digitizer_resource
        else:
            self.enter_context(_reserved(generator))
        self.connection = wiring.connection(bench, generator, bench.generator_driver)
        self.generator = self.retried(lambda: drivers.connect_generator(self.connection))
        self.push(self._shut_down)
        connection = wiring.connection(bench, digitizer, bench.digitizer_driver)
        self.digitizer = self.retried(lambda: drivers.connect_digitizer(connection))
        self.callback(self.digitizer.close)
        self._links = [self.generator.link, self.digitizer.link]
        for extra in bench.extra:
            real = emulated_model(extra.address) is None
            address = extra.address if real else self._emulator.box_resource
            link = drivers.Connection(
                address, bench.visa_library if real else "@py", bench.timeout_s
            )
            box = self._extras[extra.name] = self.retried(
                lambda link=link, extra=extra: drivers.connect_scpi(  # type: ignore[misc]
                    link, error_query=extra.error_query or None, identify=extra.identify
                )
            )
            self._links.append(box.link)
            if extra.identify and box.identity == self.generator.identity:
                raise ConfigError(
                    f"{where}: '{extra.name}' is the generator under another address. Remove it: "
                    "commands sent to the generator from elsewhere could pass the voltage limit."
                )

    def _shut_down(self, _: object, error: BaseException | None, __: object) -> None:
        try:
            self.generator.close()
        except InstrumentError as failure:
            self._journal.alarm(str(failure))
            self._known_off = False
        else:
            self._journal.log("The generator's output is off.")
            self._known_off = True
        for extra in (extra for extra in self.bench.extra if extra.name in self._extras):
            with self._extras[extra.name] as box:
                for command in extra.teardown if self._set_up else ():
                    try:
                        box.send(command)
                    except InstrumentError as failure:
                        self._journal.alarm(f"The teardown of {extra.name} failed: {failure}")

    @property
    def description(self) -> str:
        """The instruments, by their own account."""
        names = [str(self.generator.identity), str(self.digitizer.identity), *self._extras]
        return ", ".join(names) + " (emulated)" * self.bench.emulated

    @property
    def known_off(self) -> bool:
        """Whether the last attempt to switch the output off was confirmed."""
        return self._known_off

    def retried(self, call: Callable[[], T], what: str = "Connecting") -> T:
        """``call``, tried again after each fault of an instrument, up to the campaign's retries."""
        for retry in range(self.campaign.options.retries):
            try:
                return call()
            except RefusedError:
                raise
            except InstrumentError as error:
                self._journal.say(f"{what}, try {retry + 1} failed: {error}")
            # An instrument that is restarting needs longer and longer to be left alone.
            self.wait_for(0 if self.bench.emulated else min(0.25 * 2**retry, 30))
        return call()

    def wait_for(self, seconds: float) -> None:
        """Wait with the output off."""
        self.wait_until(clock.now() + timedelta(seconds=seconds))

    def wait_until(self, moment: datetime) -> None:
        """Wait with the output off; if that is in doubt, go on trying to switch it off."""
        self._interrupts.check()
        if (moment - clock.now()).total_seconds() >= _LONG_WAIT_S:
            for link in self._links:
                link.close()
        while (left_s := (moment - clock.now()).total_seconds()) > 0:
            if not self._known_off:
                with contextlib.suppress(InstrumentError):
                    self._switch_off()
            clock.sleep(left_s)
            self._interrupts.check()

    def _switch_off(self) -> None:
        with self._interrupts.held():
            self.generator.output_off()
            self._known_off = True

    def plan(self, point: Point) -> drivers.Plan:
        """Refuse a point that is beyond these models. No output comes on."""
        points = math.ceil(point.played_s * point.sample_rate_hz) + 1
        try:
            playback = wiring.playback(self.bench, point)
            self.retried(lambda: self.generator.check(points, playback))
            widest = wiring.acquisition(self.bench, point, self._ranges(point, 1e3))
            return self.retried(lambda: self.digitizer.plan(widest))
        except RefusedError as error:
            raise ConfigError(f"{self.campaign.source} at {point}: {error}") from None

    def _ranges(self, point: Point, range_v: float) -> Ranges:
        return (range_v,) * len(wiring.inputs(self.bench, point))

    def fit(self, point: Point, ranges_v: Sequence[float]) -> Ranges:
        """The digitizer's own ranges for those wanted."""
        # A channel that also carries the trigger must be able to show the trigger's level.
        floor_v = 1.1 * abs(self.bench.trigger_level_v)
        wanted = [
            max(range_v, floor_v) if channel == self.bench.trigger else range_v
            for range_v, channel in zip(ranges_v, wiring.inputs(self.bench, point), strict=True)
        ]
        return self.digitizer.plan(wiring.acquisition(self.bench, point, wanted)).ranges_v

    def take(self, shot: Shot, ranges_v: Ranges) -> Take:
        """Set everything up for ``shot``, and fire it once."""
        point, water = shot.point, None
        # A short pause can overlap the set-up, but a long one would undo it.
        self.wait_until(self.quiet_from - timedelta(seconds=_LONG_WAIT_S / 2))
        if self._emulator:
            rng = functools.partial(shot.rng, self.campaign.options.seed)
            water = self._emulator.channel = Water(self.bench, point, rng, point.signal.lead_s)
            self._emulator.reseed(int(rng().integers(2**63)))
        if not self._known_off:
            self._switch_off()
        # The boxes come first, so that the generator's settings are read back after them.
        instruments = self._set_up_extras(point)
        self.generator.load(waveform(point), wiring.playback(self.bench, point))
        self.digitizer.configure(wiring.acquisition(self.bench, point, ranges_v))
        # Asked for now: a query that failed after the shot would put its record at risk.
        instruments |= {"generator": _about(self.generator), "digitizer": _about(self.digitizer)}
        self.wait_until(self.quiet_from)
        if self.deadline and clock.now() >= self.deadline:
            raise TooLateError("the schedule's end came before it could be fired.")
        fired = self._fire(point)
        record = self.digitizer.fetch()
        metadata: dict[str, Any] = {"instruments": instruments, "trigger_s": -record.start_s}
        heard = water.heard if water else None
        if water and heard:
            clock_scale = 1e-6 * self.bench.emulator.clock_offset_ppm
            metadata["truth"] = truth(point, heard, -record.start_s - water.lead_s, clock_scale)
        start_utc = fired + timedelta(seconds=record.start_s)
        return Take(record, ranges_v, start_utc, metadata, heard.arrays if heard else {})

    def _set_up_extras(self, point: Point) -> dict[str, Any]:
        states = {}
        for extra in self.bench.extra:
            self._set_up, box = True, self._extras[extra.name]
            sent = [[command, box.send(command)] for command in point.setup[extra.name]]
            states[extra.name] = _about(box) | {"state": sent}
        self.wait_for(max((extra.settle_s for extra in self.bench.extra), default=0))
        return states

    def _fire(self, point: Point) -> datetime:
        fired = None
        try:
            self._known_off = False
            self.generator.output_on()  # before arming, since the relay's click could trigger
            self.digitizer.arm()
            fired = clock.now()
            self.generator.fire()
            self.digitizer.wait()
        finally:
            if fired:
                silent = min(fired + timedelta(seconds=point.played_s), clock.now())
                self.quiet_from = silent + timedelta(seconds=self.campaign.options.pause_s)
            try:
                self._switch_off()
            except InstrumentError as error:
                self._journal.alarm(str(error))  # the record is still worth fetching
        return fired
