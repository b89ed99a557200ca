"""Rigol DS1000Z and DHO oscilloscopes."""

import math
import re
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from ...errors import InstrumentError
from ..instrument import RESET_S
from ..records import Plan
from ..settings import Acquisition
from ..visa.link import Link
from .digitizer import Digitizer, Trace, kept_points, used_channels
from .scales import at_least, channel_scales, decade_steps, fitted_ranges, input_commands

DIVISIONS = 4
RAW = 2
NOT_TRIGGERED = -2
# The trigger must fall inside the record, whatever the rounding of the offset.
MARGIN = 0.005


class _Rigol(Digitizer):
    """Few depths and 1-2-5 timebases; only the part of the memory that was asked for is read."""

    listed_models: ClassVar[str]
    screen_divisions: ClassVar[int]
    code_type: ClassVar[str]
    points_per_read: ClassVar[int]
    extra_setup: ClassVar[tuple[str, ...]] = ()
    before_single: ClassVar[tuple[str, ...]] = ()

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        link.paced = True  # Some firmware loses commands that arrive together on port 5555.
        listed = re.match(self.listed_models, self.identity.model.upper())
        self._listed_number = listed["number"] if listed else ""
        if listed:
            self.inputs = 2 if self._listed_number.endswith("2") else 4
            self.has_ext_trigger = self.inputs == 2 or listed[0].startswith(("DHO1", "DHO4"))
        else:
            self._ask_inputs(":TRIG:EDGE:SOUR", "CHAN", "EXT")

    @abstractmethod
    def _depths(self, channels_on: int) -> list[int]:
        """The memory depths on offer, ascending."""

    @abstractmethod
    def _rate_hz(self, depth: int, screen_s: float) -> float:
        """The rate that it is expected to choose."""

    def _scale_s(self, acquisition: Acquisition) -> float:
        wanted_s = acquisition.span_s * (1 + 2 * MARGIN) / self.screen_divisions
        return at_least(wanted_s, decade_steps(1e-6, 50)) or math.inf

    def _plan(self, acquisition: Acquisition, trigger: str | int) -> Plan:
        depths = self._depths(len(used_channels(acquisition, trigger)))
        screen_s = self._scale_s(acquisition) * self.screen_divisions
        for depth in depths:
            rate_hz = self._rate_hz(depth, screen_s)
            if rate_hz >= acquisition.lowest_rate_hz:
                points = math.ceil(acquisition.span_s * rate_hz)
                ranges_v = fitted_ranges(acquisition, DIVISIONS, 10)
                code_bytes = np.dtype(self.code_type).itemsize
                return Plan(rate_hz, points, code_bytes, depth / rate_hz, depth, trigger, ranges_v)
        raise self._too_long(acquisition, depths[-1])

    def _reset(self) -> None:
        self.link.write("*RST", extra_s=RESET_S)
        self.link.errors(extra_s=RESET_S)  # *OPC? always answers 0 on a DHO.

    def _configure(self, acquisition: Acquisition, plan: Plan) -> None:
        link, scales = self.link, channel_scales(acquisition, plan, DIVISIONS)
        # A stopped instrument refuses a new depth, and clamps the timebase to its old record.
        link.write("*CLS", ":TRIG:SWE NORM", ":RUN")
        if not self._poll(lambda: not self._is_stopped(), plan):
            raise InstrumentError(f"{link}: it does not start.")
        link.write(":TIM:MODE MAIN", *self.extra_setup, ":ACQ:TYPE NORM")
        link.write(*input_commands(acquisition, scales, self.inputs, bandwidth_limit="20M"))
        scale_s = self._scale_s(acquisition)
        # All the slack goes after the shot: time before the trigger delays arming.
        lead_s = acquisition.pretrigger_s + MARGIN * acquisition.span_s
        link.write(
            ":TRIG:MODE EDGE",
            f":TRIG:EDGE:SOUR {'EXT' if plan.trigger == 'ext' else f'CHAN{plan.trigger}'}",
            ":TRIG:EDGE:SLOP POS",
            f":TRIG:EDGE:LEV {acquisition.trigger_level_v:g}",
            f":TIM:MAIN:SCAL {scale_s:g}",
            f":TIM:MAIN:OFFS {scale_s * self.screen_divisions / 2 - lead_s:.9g}",
        )
        link.check_errors("setting up")
        self._set_depth(acquisition, self._depths(len(scales)), plan.depth)
        link.expect(":TIM:MAIN:SCAL?", scale_s, 1e-3)
        for n in acquisition.channels:
            link.expect(f":CHAN{n}:PROB?", 1)
            link.expect(f":CHAN{n}:SCAL?", scales[n], 1e-3)

    def _set_depth(self, acquisition: Acquisition, depths: list[int], planned: int) -> None:
        """Go deeper than planned if that depth is rejected, or gives a lower rate than forecast."""
        link, errors = self.link, []
        for depth in (d for d in depths if d >= planned):
            link.write(f":ACQ:MDEP {depth}")
            if errors := link.errors():
                continue
            link.expect(":ACQ:MDEP?", depth)
            if link.query_number(":ACQ:SRAT?") >= acquisition.lowest_rate_hz:
                return
        # A listed model has this depth, so another try may work.
        if errors and self._listed_number:
            raise InstrumentError(f"{link}: while setting its depth, it reported {errors[0]}.")
        raise self._refuse(
            f"it took no memory depth that holds {acquisition.span_s:.4g} s at "
            f"{acquisition.lowest_rate_hz:g} S/s; shorten the frame or record fewer channels."
        )

    def _arm(self) -> None:
        # From a stop, WAIT can only belong to the single acquisition, not to the run before it.
        self.link.write(":STOP")
        assert self._setup is not None
        if not self._poll(self._is_stopped, self._setup[1]):
            raise InstrumentError(f"{self.link}: it does not stop.")
        self.link.write(*self.before_single, ":SING")

    def _is_armed(self) -> bool:
        # STOP lingers for a moment after :SING, with the previous shot still in memory.
        return self.link.query(":TRIG:STAT?") == "WAIT"

    def _is_stopped(self) -> bool:
        return self.link.query(":TRIG:STAT?") == "STOP"

    def _select(self, channel: int) -> None:
        """Choose the channel's memory for reading, from its first point."""
        form = "WORD" if np.dtype(self.code_type).itemsize == 2 else "BYTE"
        self.link.write(
            f":WAV:SOUR CHAN{channel}", ":WAV:MODE RAW", f":WAV:FORM {form}", ":WAV:STAR 1"
        )

    def _read(self, channel: int, acquisition: Acquisition, plan: Plan) -> Trace | None:
        link, width = self.link, plan.code_bytes
        self._select(channel)
        link.expect(":WAV:SOUR?", f"CHAN{channel}")
        form, mode, _, _, dt, t0, i0, dv, origin, reference = link.query_numbers(":WAV:PRE?", 10)
        # The preamble counts the read window rather than the depth, and rounds the interval.
        depth, rate_hz = int(link.query_number(":ACQ:MDEP?")), link.query_number(":ACQ:SRAT?")
        if dt <= 0:
            link.write("*CLS")
            return None
        if (form, mode) != (width - 1, RAW) or abs(dt * rate_hz - 1) > 1e-3:
            raise InstrumentError(f"{link}: it offers its screen instead of its memory.")
        start_s = t0 - i0 / rate_hz
        first, stop = kept_points(acquisition, rate_hz, start_s)
        first, stop = max(first, 0), min(stop + 1, depth)
        pieces = []
        for begin in range(first, stop, self.points_per_read):
            end = min(begin + self.points_per_read, stop)
            link.write(f":WAV:STAR {begin + 1}", f":WAV:STOP {end}")
            pieces.append(link.query_block(":WAV:DATA?", (end - begin) * width, if_empty=["*CLS"]))
        link.check_errors("reading the record")
        codes = np.frombuffer(b"".join(pieces), self.code_type)
        # Unlike Keysight's, this origin is in codes.
        return Trace(codes, rate_hz, start_s + first / rate_hz, dv, -(origin + reference) * dv)

    def _state_queries(self) -> list[str]:
        shared = ["TIM:MAIN:SCAL", "TIM:MAIN:OFFS", "ACQ:TYPE", "ACQ:MDEP", "ACQ:SRAT"]
        shared += ["TRIG:EDGE:SOUR", "TRIG:EDGE:LEV"]
        shared += [f"CHAN{n}:{h}" for n in self._channels for h in ("SCAL", "COUP", "PROB")]
        return [f":{header}?" for header in shared]


class RigolDs1000z(_Rigol):
    """8 bits. Only the two-channel models have a trigger input."""

    name = "rigol-ds1000z"
    models = r"^Rigol.*,(DS|MSO)1\d\d[24]Z"
    listed_models = r"(DS|MSO)(?P<number>1\d\d[24])Z"
    code_range = (0, 255)
    screen_divisions = 12
    code_type = "u1"
    points_per_read = 250_000

    def _depths(self, channels_on: int) -> list[int]:
        share = {1: 1, 2: 2}.get(channels_on, 4)
        # 24 million points is an option on older units, and is left unused.
        return [depth // share for depth in (12_000, 120_000, 1_200_000, 12_000_000)]

    def _rate_hz(self, depth: int, screen_s: float) -> float:
        return min(float(f"{depth / screen_s:.9g}"), 250e6)

    def _has_triggered(self) -> bool:
        return self.link.query_number(":TRIG:POS?") != NOT_TRIGGERED


class RigolDho(_Rigol):
    """12 bits. The four-channel DHO800 and DHO900 have no trigger input."""

    name = "rigol-dho"
    models = r"^Rigol.*,DHO\d{2,3}[24]"
    listed_models = r"DHO(?P<number>([89]|[14]\d)\d[24])(?!\d)"
    code_range = (15, 65_520)
    screen_divisions = 10
    code_type = "<u2"
    points_per_read = 1_000_000
    extra_setup = (":TIM:ROLL 0",)  # Left on, slow timebases roll and ignore the trigger.
    before_single = (":CLE",)
    _last_head = b""

    def _depths(self, channels_on: int) -> list[int]:
        # The most, in millions of points, with one, two, and more channels on.
        millions = {"8": (25, 10, 5), "9": (50, 25, 10), "": (50, 50, 50)}
        most = 1e6 * millions.get(self._listed_number[:1], (25, 10, 10))[min(channels_on, 3) - 1]
        large = len(self._listed_number) == 4  # The DHO1000 and DHO4000 have no depth of 5 million.
        depths = (1e3, 1e4, 1e5, 1e6, *([] if large else [5e6]), 10e6, 25e6, 50e6)
        return [int(depth) for depth in depths if depth <= most]

    def _has_triggered(self) -> bool:
        """No query tells of a trigger, so the memory must hold other samples than last time.

        The guide has ``:CLEar`` clear only the screen, and never gives a preamble of no points.
        """

        def holds_points() -> bool:
            self._select(self._channels[0])
            self.link.write(":WAV:STOP 1000")
            return self.link.query_numbers(":WAV:PRE?", 10)[2] > 0

        triggered = self.link.when_ready(holds_points)
        if triggered:
            head = self.link.query_block(":WAV:DATA?", 2000, if_empty=["*CLS"])
            # A dead or saturated input repeats itself.
            triggered = head != self._last_head or head == head[:2] * 1000
            self._last_head = head
        self.link.errors()  # Discards the errors that came from asking too soon.
        return triggered

    def _rate_hz(self, depth: int, screen_s: float) -> float:
        rates = decade_steps(1, 250e6, (1.25, 2.5, 5))
        return max((r for r in rates if r * screen_s <= depth * (1 + 1e-9)), default=0.0)
