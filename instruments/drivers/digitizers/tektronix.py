"""Tektronix 4, 5 and 6 Series MSO oscilloscopes."""

import math
import re

import numpy as np

from ...errors import InstrumentError
from ..instrument import RESET_S
from ..records import Plan
from ..settings import MAX_POINTS, Acquisition
from ..visa.link import Link
from .digitizer import Digitizer, Trace
from .scales import at_least, channel_scales, decade_steps, fitted_ranges

DIVISIONS = 5
ERROR_BITS = 0b0011_1100
_MEMORY = {"2": 10_000_000, "4": 31_250_000, "5": 62_500_000, "6": 62_500_000}  # By series.
_RATES_HZ = decade_steps(1000, 3.125e9, (1.25, 2.5, 3.125, 5))


class TektronixMso(Digitizer):
    """Rate and record length are set by hand, so the record is hardly longer than the shot."""

    name = "tektronix-mso"
    models = r"^Tektronix,MSO[456][468](B|LP)?$"
    # The edges of the screen; the converter ends a little beyond, at a code that is not published.
    code_range = (-32_000, 32_000)

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        model = self.identity.model.upper()
        if listed := re.fullmatch(r"MSO(2[24]|[456][468])(B|LP)?", model):
            self.inputs, self._memory = int(listed[1][1]), _MEMORY[listed[1][0]]
            self.has_ext_trigger = model not in ("MSO54", "MSO56", "MSO58")
        else:
            self._ask_inputs("TRIG:A:EDGE:SOU", "CH", "AUX")
            self._memory = 2 * MAX_POINTS  # More than any acquisition asks for.

    def _plan(self, acquisition: Acquisition, trigger: str | int) -> Plan:
        rate_hz = at_least(acquisition.lowest_rate_hz, _RATES_HZ)
        if rate_hz is None or self._depth(acquisition, rate_hz) > self._memory:
            raise self._too_long(acquisition, self._memory)
        depth, points = self._depth(acquisition, rate_hz), math.ceil(acquisition.span_s * rate_hz)
        ranges_v = fitted_ranges(acquisition, DIVISIONS, 10)
        return Plan(rate_hz, points, 2, depth / rate_hz, depth, trigger, ranges_v)

    @staticmethod
    def _depth(acquisition: Acquisition, rate_hz: float) -> int:
        """With room for a trigger position that is set in whole percent."""
        return 1000 * math.ceil(acquisition.span_s * rate_hz * 1.025 / 1000)

    def _reset(self) -> None:
        self.link.write("*RST", "HEAD 0", "VERB 0", "ACQ:STATE OFF")
        self.link.query("*OPC?", RESET_S)

    def _check_events(self, doing: str) -> None:
        if int(self.link.query_number("*ESR?")) & ERROR_BITS:
            events = self.link.query("ALLEV?")
            raise InstrumentError(f"{self.link}: while {doing}, it reported {events}.")

    def _configure(self, acquisition: Acquisition, plan: Plan) -> None:
        link, scales = self.link, channel_scales(acquisition, plan, DIVISIONS)
        link.write("*CLS", "ACQ:STATE OFF", "ACQ:MOD SAM", "ACQ:STOPA SEQ")
        for n in range(1, self.inputs + 1):
            link.write(f"DIS:GLO:CH{n}:STATE {int(n in scales)}")
        for n, scale in scales.items():
            coupling = acquisition.coupling.upper() if n in acquisition.channels else "DC"
            settings = [
                "TER 1E6",
                f"COUP {coupling}",
                "BAN 20E6",
                f"SCA {scale:g}",
                "OFFS 0",
                "POS 0",
            ]
            link.write(*(f"CH{n}:{setting}" for setting in settings))
        level = f"{acquisition.trigger_level_v:g}"
        link.write("TRIG:A:TYP EDGE", "TRIG:A:MOD NORM", "TRIG:A:EDGE:SLO RIS")
        if plan.trigger == "ext":
            link.write("TRIG:A:EDGE:SOU AUX", f"TRIG:AUXL {level}")
        else:
            link.write(f"TRIG:A:EDGE:SOU CH{plan.trigger}", f"TRIG:A:LEV:CH{plan.trigger} {level}")
        link.write("HOR:MODE MAN", f"HOR:MODE:SAMPLER {plan.sample_rate_hz:.9g}")
        # Rate and length pull on each other, so the length follows the rate that it really took.
        rate_hz = link.query_number("HOR:MODE:SAMPLER?")
        if rate_hz < acquisition.lowest_rate_hz:
            raise self._too_long(acquisition, self._memory)
        depth = self._depth(acquisition, rate_hz)
        percent = math.ceil(100 * acquisition.pretrigger_s * rate_hz / depth) + 1
        link.write(f"HOR:MODE:RECO {depth}", "HOR:DEL:MOD OFF", f"HOR:POS {percent}")
        link.write("DAT:ENC SRI", "DAT:WID 2")
        self._check_events("setting up")
        link.expect("HOR:MODE:SAMPLER?", rate_hz)
        if (length := link.query_number("HOR:MODE:RECO?")) < depth:
            raise self._too_long(acquisition, length)
        for n in acquisition.channels:
            link.expect(f"CH{n}:SCA?", scales[n], 0.01)

    def _arm(self) -> None:
        self.link.write("ACQ:STATE OFF", "ACQ:STOPA SEQ")
        self.link.query("*OPC?")  # Once it is armed, this would wait for the shot.
        self.link.write("ACQ:STATE ON")

    def _is_armed(self) -> bool:
        return self.link.query("TRIG:STATE?").startswith("REA")

    def _is_stopped(self) -> bool:
        return self.link.query_number("ACQ:STATE?") == 0

    def _has_triggered(self) -> bool:
        return self.link.query_number("ACQ:NUMAC?") >= 1

    def _read(self, channel: int, acquisition: Acquisition, plan: Plan) -> Trace | None:
        link = self.link
        length = int(link.query_number("HOR:MODE:RECO?"))
        # DAT:STOP does not follow the record length, and the fields of WFMO? vary by firmware.
        link.write(f"DAT:SOU CH{channel}", "DAT:STAR 1", f"DAT:STOP {length}")
        link.expect("DAT:SOU?", f"CH{channel}")
        link.expect("DAT:ENC?", "SRI")
        fields = ("NR_P", "XIN", "XZE", "PT_O", "YMU", "YOF", "YZE")
        count, dt, t0, i0, dv, code0, v0 = (link.query_number(f"WFMO:{f}?") for f in fields)
        if dt <= 0 or not 0 < count <= self._memory:
            link.write("*CLS")
            return None
        codes = np.frombuffer(link.query_block("CURV?", 2 * int(count), if_empty=["*CLS"]), "<i2")
        self._check_events("reading the record")
        return Trace(codes, float(f"{1 / dt:.12g}"), t0 - i0 * dt, dv, v0 - code0 * dv)

    def _state_queries(self) -> list[str]:
        queries = [
            "HOR:MODE:SAMPLER?",
            "HOR:MODE:RECO?",
            "HOR:POS?",
            "ACQ:MOD?",
            "TRIG:A:EDGE:SOU?",
        ]
        return queries + [f"CH{n}:{h}?" for n in self._channels for h in ("SCA", "COUP", "TER")]
