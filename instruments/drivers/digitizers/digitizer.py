"""The digitizer interface: the order of a shot, and the checks that keep bad records out."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ... import checks
from ...errors import InstrumentError, MissedTriggerError
from ..instrument import Instrument
from ..records import Plan, Record
from ..settings import MAX_INPUTS, Acquisition
from ..visa.link import Link
from ..visa.waiting import poll


@dataclass(frozen=True, eq=False)
class Trace:
    """One channel as a driver read it: volts = code x volts_per_code + offset_volts.

    Attributes
    ----------
    codes : ndarray of int, [samples]
        The converter's raw output.
    sample_rate_hz : float
        The rate that the instrument reports.
    start_s : float
        The first sample's time from the trigger.
    volts_per_code, offset_volts : float
        The scale.
    """

    codes: NDArray[np.integer[Any]]
    sample_rate_hz: float
    start_s: float
    volts_per_code: float
    offset_volts: float


def kept_points(acquisition: Acquisition, rate_hz: float, start_s: float) -> tuple[int, int]:
    """The slice, of a record that starts at ``start_s``, that covers the acquisition."""
    first = math.floor((-acquisition.pretrigger_s - start_s) * rate_hz + 1e-3)
    return first, math.ceil((acquisition.duration_s - start_s) * rate_hz - 1e-3)


class Digitizer(Instrument, ABC):
    """An oscilloscope: call ``configure``, then ``arm``, ``wait`` and ``fetch`` for each shot.

    A driver supplies ``name``, ``models``, the attributes below and the abstract methods.

    Parameters
    ----------
    link
        The connection to the instrument; ``connect_digitizer`` makes both.

    Attributes
    ----------
    inputs : int
        The number of analogue channels.
    has_ext_trigger : bool
        Whether it has a separate trigger input.
    code_range : tuple of int
        The two codes at which it clips.
    hole_code : int or None
        The code that marks missing data, if any does.
    """

    hole_code: ClassVar[int | None] = None
    code_range: tuple[int, int]
    inputs: int
    has_ext_trigger: bool
    _setup: tuple[Acquisition, Plan] | None
    _tried: set[Acquisition] | None = None  # Kept only for a model whose memory is not known.

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._channels: tuple[int, ...] = (1,)
        self._last_digest = b""

    def plan(self, acquisition: Acquisition) -> Plan:
        """Work out how an acquisition would be recorded.

        No setting is changed, unless the driver does not list the model and so has to try it.

        Parameters
        ----------
        acquisition
            What is to be recorded.

        Returns
        -------
        Plan
            The rate, length and ranges that the model will use.

        Raises
        ------
        RefusedError
            If the model cannot record it.
        """
        checks.kind("acquisition", acquisition, Acquisition, "an Acquisition")
        trigger = acquisition.trigger
        if trigger == "auto":
            trigger = "ext" if self.has_ext_trigger else self.inputs
            if trigger in acquisition.channels:
                raise self._refuse(
                    f"it has no trigger input, so the generator's trigger needs channel {trigger}; "
                    "record other channels, or set trigger to the channel that it is wired to."
                )
        if trigger == "ext" and not self.has_ext_trigger:
            raise self._refuse("it has no trigger input; wire the trigger to a spare channel.")
        highest = max(used_channels(acquisition, trigger))
        if highest > self.inputs:
            raise self._refuse(f"it has no channel {highest}, only {self.inputs}.")
        plan = self._plan(acquisition, trigger)
        if isinstance(trigger, int) and trigger in acquisition.channels:
            range_v = plan.ranges_v[acquisition.channels.index(trigger)]
            if abs(acquisition.trigger_level_v) > range_v:
                raise self._refuse(
                    f"the trigger level of {acquisition.trigger_level_v:g} V is outside channel "
                    f"{trigger}'s range of ±{range_v:g} V; lower trigger_level_v."
                )
        if (
            self._tried is not None
            and (tried := replace(acquisition, range_v=1)) not in self._tried
        ):
            self._forget()
            self._reset()
            self._configure(acquisition, plan)
            self._tried.add(tried)
        return plan

    def configure(self, acquisition: Acquisition) -> Plan:
        """Set the instrument up, unless it is set up like this already.

        Parameters
        ----------
        acquisition
            What is to be recorded.

        Returns
        -------
        Plan
            The rate, length and ranges that the model will use.

        Raises
        ------
        RefusedError
            If the model cannot record it.
        """
        plan = self.plan(acquisition)
        self._stage = "idle"
        if self._setup != (acquisition, plan):
            with self._changing():
                if self._setup is None:
                    self._reset()
                self._configure(acquisition, plan)
                self._setup, self._channels = (acquisition, plan), acquisition.channels
        return plan

    def arm(self) -> None:
        """Start a single acquisition, and return once a trigger would be accepted."""
        plan = self._require(None, "configure()")[1]
        with self._changing():
            self._arm()
            if not self._poll(self._is_armed, plan):
                raise InstrumentError(
                    f"{self.link}: it never showed as armed. If it triggered by itself, check the "
                    "trigger cable and raise trigger_level_v."
                )
            self._stage = "armed"

    def wait(self) -> None:
        """Return once the shot is recorded; ``MissedTriggerError`` if it never is."""
        plan = self._require("armed", "arm()")[1]
        with self._changing():
            if not (self._poll(self._is_stopped, plan) and self._has_triggered()):
                wired = "external input" if plan.trigger == "ext" else f"channel {plan.trigger}"
                raise MissedTriggerError(
                    f"{self.link}: no trigger came. Check the cable from the generator's trigger "
                    f"output to the {wired}, and trigger_level_v."
                )
            self._stage = "recorded"

    def fetch(self) -> Record:
        """Transfer the shot that ``wait`` saw recorded. Each shot can be fetched once.

        Returns
        -------
        Record
            Raw codes [samples, channels] that cover the whole acquisition, and their scale.
        """
        acquisition, plan = self._require("recorded", "arm() and wait()")
        self._stage = "idle"
        with self._changing():
            traces = [self._read_when_ready(n, acquisition, plan) for n in acquisition.channels]
            codes, start_s = self._cut(traces, acquisition)
            # Noise makes every real record differ, unless an input is dead or saturated.
            digest = hashlib.sha256(codes.data).digest()
            if digest == self._last_digest and (codes != codes[0]).any():
                raise MissedTriggerError(f"{self.link}: it still holds the previous shot.")
            self._last_digest = digest
        return Record(
            codes=codes,
            sample_rate_hz=traces[0].sample_rate_hz,
            start_s=start_s,
            channels=acquisition.channels,
            volts_per_code=tuple(trace.volts_per_code for trace in traces),
            offset_volts=tuple(trace.offset_volts for trace in traces),
            code_range=self.code_range,
        )

    def _cut(
        self, traces: Sequence[Trace], acquisition: Acquisition
    ) -> tuple[NDArray[np.integer[Any]], float]:
        """[n, channels] the part that was asked for, and its start, if all of it is there."""
        rate_hz, start_s = traces[0].sample_rate_hz, traces[0].start_s
        if not rate_hz >= acquisition.lowest_rate_hz * (1 - 1e-6):
            raise InstrumentError(
                f"{self.link}: it sampled at {rate_hz:g} S/s, and the band needs "
                f"{acquisition.lowest_rate_hz:g}; record fewer channels or a shorter frame."
            )
        first, stop = kept_points(acquisition, rate_hz, start_s)
        for trace in traces:
            if trace.sample_rate_hz != rate_hz or abs(trace.start_s - start_s) * rate_hz > 1:
                raise InstrumentError(f"{self.link}: its channels differ in rate or start.")
            if first < 0 or stop > trace.codes.size or not trace.volts_per_code > 0:
                raise InstrumentError(
                    f"{self.link}: its record of {trace.codes.size} points from {start_s:g} s, at "
                    f"{trace.volts_per_code:g} V a code, does not cover the shot."
                )
        codes = np.stack([trace.codes[first:stop] for trace in traces], axis=1)
        if self.hole_code is not None and (codes == self.hole_code).any():
            raise InstrumentError(f"{self.link}: its record has points with no data.")
        return codes, start_s + first / rate_hz

    def _require(self, stage: str | None, calls: str) -> tuple[Acquisition, Plan]:
        if self._setup is None or stage not in (None, self._stage):
            raise InstrumentError(f"{self.link}: call {calls} first; a failure undoes them.")
        return self._setup

    def _poll(self, ready: Callable[[], bool], plan: Plan) -> bool:
        return poll(ready, plan.window_s + self.link.connection.timeout_s)

    def _read_when_ready(self, channel: int, acquisition: Acquisition, plan: Plan) -> Trace:
        trace = self.link.when_ready(lambda: self._read(channel, acquisition, plan))
        if trace is None:
            raise InstrumentError(f"{self.link}: it holds no record of channel {channel}.")
        return trace

    def _ask_inputs(self, source: str, channel: str, ext: str) -> None:
        """For a model that the driver does not list: find which inputs it can trigger on.

        ``source`` is the command for the trigger's source, and ``channel`` and ``ext`` are the
        names that it takes. ``plan`` will then test the memory, by trying each acquisition.
        """

        def has(name: str) -> bool:
            self.link.write(f"{source} {name}")
            return self.link.query(f"{source}?").upper() == name

        self._reset()
        self.inputs = 0
        while self.inputs < MAX_INPUTS and has(f"{channel}{self.inputs + 1}"):
            self.inputs += 1
        if not self.inputs:
            raise self._refuse(
                f"it rejects '{source} {channel}1', so {self.name} is the wrong driver."
            )
        self.has_ext_trigger = has(ext)
        self._tried = set()

    def _too_long(self, acquisition: Acquisition, most: float) -> InstrumentError:
        return self._refuse(
            f"{acquisition.span_s:.4g} s at {acquisition.lowest_rate_hz:g} S/s or more does not "
            f"fit its rates and its memory of {most:,.0f} points a channel; shorten the frame or "
            "record fewer channels."
        )

    def _forget(self) -> None:
        self._setup = None
        self._stage = "idle"

    @abstractmethod
    def _plan(self, acquisition: Acquisition, trigger: str | int) -> Plan:
        """The smallest record that covers the acquisition; ``RefusedError`` if none does."""

    @abstractmethod
    def _reset(self) -> None:
        """Return to the factory state."""

    @abstractmethod
    def _configure(self, acquisition: Acquisition, plan: Plan) -> None:
        """Apply the plan, and check that it was taken."""

    @abstractmethod
    def _arm(self) -> None:
        """Start a single acquisition without waiting for it."""

    @abstractmethod
    def _is_armed(self) -> bool:
        """Ask whether it is waiting for a trigger."""

    @abstractmethod
    def _is_stopped(self) -> bool:
        """Ask whether the acquisition has ended."""

    @abstractmethod
    def _has_triggered(self) -> bool:
        """Ask whether it ended by a trigger; the Stop key leaves the old record in memory."""

    @abstractmethod
    def _read(self, channel: int, acquisition: Acquisition, plan: Plan) -> Trace | None:
        """Transfer one channel, at least from -pretrigger_s to duration_s; None if not ready."""


def used_channels(acquisition: Acquisition, trigger: str | int) -> set[int]:
    """The channels that must be on: those recorded, and the trigger's."""
    return {*acquisition.channels, *([trigger] if isinstance(trigger, int) else [])}
