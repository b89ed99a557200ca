"""Keysight (Agilent) InfiniiVision X-Series oscilloscopes."""

import math
import re

import numpy as np

from ...errors import InstrumentError
from ..instrument import reset_scpi
from ..records import Plan
from ..settings import Acquisition
from ..visa.link import Link
from .digitizer import Digitizer, Trace, used_channels
from .scales import at_least, channel_scales, decade_steps, fitted_ranges, input_commands

DIVISIONS = 4
RUNNING = 8
MAX_TRANSFER = 8_000_000
_SERIES = r"(DSO|MSO|EDU)-?X ?(?P<number>[1-46]\d\d[24])"
# Only what is on the screen is sent, so the window is a little longer at each end.
MARGIN = 0.01
_SECONDS_PER_DIV = decade_steps(1e-6, 50, [step / 10 for step in range(10, 100)])


class InfiniiVision(Digitizer):
    """The rate follows from memory and window; the transfer is thinned to what the band needs."""

    name = "keysight-infiniivision"
    models = rf"^(Keysight|Agilent).*,{_SERIES}"
    code_range = (1, 255)
    hole_code = 0
    has_ext_trigger = True

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        model = self.identity.model.upper()
        listed = re.match(_SERIES, model)
        if not listed:
            self._ask_inputs(":TRIG:EDGE:SOUR", "CHAN", "EXT")
            self._memory = MAX_TRANSFER
            return
        number = listed["number"]
        self.inputs = 2 if number.endswith("2") else 4
        if model.startswith("EDU"):
            self._memory = 100_000 if number.startswith("100") else 200_000
        elif number.startswith(("10", "11", "2")):
            self._memory = 1_000_000
        else:
            self._memory = 2_000_000 if number.startswith("12") else 4_000_000

    def _plan(self, acquisition: Acquisition, trigger: str | int) -> Plan:
        used = used_channels(acquisition, trigger)
        memory = self._memory // (2 if {1, 2} <= used or {3, 4} <= used else 1)
        scale_s = at_least(acquisition.span_s * (1 + 2 * MARGIN) / 10, _SECONDS_PER_DIV)
        window_s = 10 * (scale_s or math.inf)
        depth = at_least(window_s * acquisition.lowest_rate_hz, decade_steps(1000, memory))
        if depth is None:
            raise self._too_long(acquisition, memory)
        rate_hz = depth / window_s
        points = math.ceil(acquisition.span_s * rate_hz)
        ranges_v = fitted_ranges(acquisition, DIVISIONS, 5)
        return Plan(rate_hz, points, 1, window_s, int(depth), trigger, ranges_v)

    def _reset(self) -> None:
        reset_scpi(self.link)

    def _configure(self, acquisition: Acquisition, plan: Plan) -> None:
        link, scales = self.link, channel_scales(acquisition, plan, DIVISIONS)
        link.write("*CLS", ":TRIG:SWE NORM", ":RUN", ":ACQ:TYPE NORM", ":TIM:MODE MAIN")
        link.write(*input_commands(acquisition, scales, self.inputs, bandwidth_limit="1"))
        source = "EXT" if plan.trigger == "ext" else f"CHAN{plan.trigger}"
        link.write(
            f":TIM:RANG {plan.window_s:g}",
            ":TIM:REF CENT",
            f":TIM:POS {acquisition.duration_s - acquisition.span_s / 2:.9g}",
            *([":EXT:PROB 1"] if plan.trigger == "ext" else []),
            ":TRIG:MODE EDGE",
            f":TRIG:EDGE:SOUR {source}",
            ":TRIG:EDGE:SLOP POS",
            f":TRIG:EDGE:LEV {acquisition.trigger_level_v:g}",
            ":WAV:FORM BYTE",
            ":WAV:UNS 1",
        )
        link.check_errors("setting up")
        link.expect(":TIM:RANG?", plan.window_s, MARGIN)
        for n in acquisition.channels:
            link.expect(f":CHAN{n}:SCAL?", scales[n], 0.01)
        # A single acquisition has up to twice the memory, and so the rate, of a running one.
        rate_hz = 2 * link.query_number(":ACQ:SRAT?")
        if rate_hz < acquisition.lowest_rate_hz:
            raise self._too_long(acquisition, rate_hz * plan.window_s)

    def _arm(self) -> None:
        self.link.write(":STOP")
        for query in ("*OPC?", ":AER?", ":TER?"):  # Reading clears what an earlier shot set.
            self.link.query(query)
        self.link.write(":SING")

    def _is_armed(self) -> bool:
        armed = self.link.query_number(":AER?") == 1
        if armed and self._has_triggered():
            raise InstrumentError(
                f"{self.link}: it triggered before the shot; check the trigger cable and raise "
                "trigger_level_v."
            )
        return armed

    def _is_stopped(self) -> bool:
        return not int(self.link.query_number(":OPER:COND?")) & RUNNING

    def _has_triggered(self) -> bool:
        return self.link.query_number(":TER?") == 1

    def _read(self, channel: int, acquisition: Acquisition, plan: Plan) -> Trace | None:
        link = self.link
        link.write(f":WAV:SOUR CHAN{channel}", ":WAV:POIN:MODE RAW")
        # It thins by a whole number, and so may give fewer points than asked.
        for points in [f"{p:.0f}" for p in decade_steps(plan.depth, self._memory)] + ["MAX"]:
            link.write(f":WAV:POIN {points}")
            form, _, count, _, dt, t0, i0, dv, v0, code0 = link.query_numbers(":WAV:PRE?", 10)
            if 0 < dt * acquisition.lowest_rate_hz <= 1 + 1e-9:
                break
        if dt <= 0 or count <= 0:
            return None
        if form != 0 or count > MAX_TRANSFER:
            raise InstrumentError(f"{link}: it holds no record in the format that was set.")
        link.expect(":WAV:SOUR?", f"CHAN{channel}")
        link.expect(":WAV:UNS?", 1)
        codes = np.frombuffer(link.query_block(":WAV:DATA?", int(count)), np.uint8)
        return Trace(codes, 1 / dt, t0 - i0 * dt, dv, v0 - code0 * dv)

    def _state_queries(self) -> list[str]:
        shared = ["TIM:RANG", "TIM:POS", "ACQ:TYPE", "ACQ:SRAT", "TRIG:EDGE:SOUR", "TRIG:EDGE:LEV"]
        each = ["SCAL", "OFFS", "COUP", "PROB", "BWL"]
        return [f":{h}?" for h in shared] + [f":CHAN{n}:{h}?" for n in self._channels for h in each]
