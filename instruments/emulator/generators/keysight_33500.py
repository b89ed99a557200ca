"""An emulated Keysight 33500B, 33600A or EDU33212A generator."""

import math
import re
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .. import syntax
from ..device import LONGEST_WAIT_S, Device, Shared
from ..syntax import ScpiError
from ..wiring import Wiring, cycle_of
from .levels import SOURCE, LevelledGenerator

FULL_SCALE = 32_767
MAX_PEAK_V = 10.0
MIN_VPP = 0.002
MAX_LIST = 65_536
DEFAULT_ARB = "INT:\\BUILTIN\\EXP_RISE.ARB"


@dataclass(frozen=True)
class KeysightModel:
    """What differs between models."""

    name: str
    memory_points: int
    min_points: int
    max_rate_hz: float
    has_arbs: bool = True
    outputs: int = 2

    def __call__(self, shared: Shared, wiring: Wiring) -> Device:
        return EmulatedKeysight33500(self, shared, wiring)


class EmulatedKeysight33500(LevelledGenerator):
    """Waveforms are stored by name, and VOLT is the span of the data."""

    def __init__(self, model: KeysightModel, shared: Shared, wiring: Wiring) -> None:
        maker = "Agilent" if model.name.startswith("335") else "Keysight"
        super().__init__(f"{maker} Technologies,{model.name},EMULATED,5.02-1.19", shared)
        self._model, self._wiring = model, wiring
        self.channels = model.outputs
        self._arbs: dict[int, dict[str, NDArray[np.float64]]] = {1: {}, 2: {}}  # Outlive *RST.
        self._busy_until = 0.0
        self.on("*OPT", get=lambda _: '"0"')
        self.on(
            "*TRG", lambda *_: self._trigger([n for n in (1, 2) if self["trigger", n] == "BUS"])
        )
        self.on("TRIGger#", lambda n, _: self._trigger([n]))
        self.on("SYSTem:BEEPer[:IMMediate]", lambda *_: None)
        self.on("DISPlay:TEXT:CLEar", lambda *_: self.__setitem__("text", '""'))
        self.stored("DISPlay:TEXT", "text", '""', str, str)
        self._declare_levels()
        self._declare_waveforms()
        self.switch(SOURCE + "BURSt:STATe", "burst")
        self.choice(SOURCE + "BURSt:MODE", "burst_mode", "TRIGgered", "GATed")
        self.number(SOURCE + "BURSt:NCYCles", "cycles", 1, 1, 1e8)
        self.number(SOURCE + "BURSt:INTernal:PERiod", "period_s", 0.01, 1e-6, 8000)
        self.choice("TRIGger#:SOURce", "trigger", "IMMediate", "EXTernal", "TIMer", "BUS")
        self.switch("OUTPut:TRIGger[:STATe]", "trigger_out")
        self.choice("OUTPut:TRIGger:SLOPe", "trigger_out_slope", "POSitive", "NEGative")
        self.choice("OUTPut:TRIGger:SOURce", "trigger_out_source", "CH1", "CH2")
        self.switch("OUTPut:SYNC[:STATe]", "sync", True)
        self.choice("OUTPut:SYNC:SOURce", "sync_source", "CH1", "CH2")

    def _declare_levels(self) -> None:
        self.switch("OUTPut#[:STATe]", "output")
        self.declare_load("OUTPut#:LOAD")
        self.choice(SOURCE + "VOLTage:UNIT", "unit", "VPP")
        self.switch(SOURCE + "VOLTage:LIMit:STATe", "limited")
        self.level("VOLTage[:AMPLitude]", "vpp", 0.2, MIN_VPP, 2 * MAX_PEAK_V)
        self.level("VOLTage:OFFSet", "offset", 0, -MAX_PEAK_V, MAX_PEAK_V)
        self.level("VOLTage:LIMit:HIGH", "high", MAX_PEAK_V, -MAX_PEAK_V, MAX_PEAK_V)
        self.level("VOLTage:LIMit:LOW", "low", -MAX_PEAK_V, -MAX_PEAK_V, MAX_PEAK_V)

    def _declare_waveforms(self) -> None:
        shapes = ["SINusoid", "SQUare", "DC"] + ["ARBitrary"] * self._model.has_arbs
        self.choice(SOURCE + "FUNCtion", "function", *shapes)
        self.number(SOURCE + "FREQuency", "frequency_hz", 1000, 1e-6, 30e6)
        self.choice("FORMat:BORDer", "order", "NORMal", "SWAPped")
        arb = SOURCE + "FUNCtion:ARBitrary"
        self.stored(arb, "arb", DEFAULT_ARB, str, lambda name: f'"{name}"')
        self.on(arb, self._select)
        self.on(arb + ":POINts", get=lambda n: f"{self._arb(n).size:+d}")
        self.number(arb + ":SRATe", "rate_hz", 40_000, 1e-6, self._model.max_rate_hz)
        self.choice(arb + ":FILTer", "filter", "STEP", "NORMal", "OFF")
        self.choice(arb + ":ADVance", "advance", "SRATe", "TRIGger")
        self.on(SOURCE + "DATA:ARBitrary", lambda n, text: self._store(n, text, "f4", 1))
        self.on(
            SOURCE + "DATA:ARBitrary:DAC", lambda n, text: self._store(n, text, "i2", FULL_SCALE)
        )
        self.on(SOURCE + "DATA:VOLatile:CLEar", self._clear_memory)
        self.on(SOURCE + "DATA:VOLatile:FREE", get=lambda n: f"{self._free(n):+d}")
        self.on(
            SOURCE + "DATA:VOLatile:CATalog",
            get=lambda n: ",".join(f'"{name}"' for name in [DEFAULT_ARB, *self._arbs[n]]),
        )

    def _free(self, n: int) -> int:
        used = sum(128 * math.ceil(arb.size / 128) for arb in self._arbs[n].values())
        return max(0, self._model.memory_points - used)

    def _clear_memory(self, n: int, _: str) -> None:
        self._arbs[n].clear()
        self["arb", n] = DEFAULT_ARB

    def _store(self, n: int, text: str, kind: str, full_scale: int) -> None:
        if not self._model.has_arbs:
            raise ScpiError(-241)
        name, _, data = text.partition(",")
        name = name.strip().upper()
        if not re.fullmatch(r"[A-Z]\w{0,11}", name):
            raise ScpiError(-224)
        if data.lstrip().startswith("#"):
            dtype = np.dtype((">" if self["order"] == "NORM" else "<") + kind)
            block = syntax.parse_block(data.lstrip().encode("latin-1"))
            if len(block) % dtype.itemsize:
                raise ScpiError(-161)
            values = np.frombuffer(block, dtype).astype(np.float64)
        elif data.count(",") >= MAX_LIST:
            raise ScpiError(-223)
        else:
            values = np.array([syntax.parse_number(word.strip()) for word in data.split(",")])
        if name in self._arbs[n]:
            raise ScpiError(786)
        if values.size > self._free(n):
            raise ScpiError(-223)
        if values.size < self._model.min_points or not np.abs(values).max() <= full_scale:
            raise ScpiError(-222)
        self._arbs[n][name] = np.rint(values / full_scale * FULL_SCALE) / FULL_SCALE

    def _select(self, n: int, text: str) -> None:
        name = text.strip("\"'").upper()
        if name not in (*self._arbs[n], DEFAULT_ARB):
            raise ScpiError(785)
        self["arb", n] = name

    def _arb(self, n: int) -> NDArray[np.float64]:
        if self["arb", n] == DEFAULT_ARB:
            return np.expm1(np.linspace(0, 5, 250)) / np.expm1(5)
        return self._arbs[n][self["arb", n]]

    def _shape(self, n: int) -> tuple[NDArray[np.float64], float]:
        """One cycle within ±1, and its sample rate."""
        if self["function", n] == "ARB":
            return self._arb(n), self["rate_hz", n]
        shape = cycle_of(self["function", n])
        return shape, shape.size * self["frequency_hz", n]

    def _extremes(self, n: int) -> tuple[float, float, float]:
        """The gain from shape to volts, and the shape's ends: VOLT is the data's own span."""
        shape, _ = self._shape(n)
        low, high = float(shape.min()), float(shape.max())
        return self["vpp", n] / ((high - low) or 2), low, high

    def after_command(self) -> None:
        steady_v = 0.0
        for n in (1, 2):
            gain, low, high = self._extremes(n)
            offset = self["offset", n]
            fits = [gain, MAX_PEAK_V - abs(offset)]
            if self["limited", n]:
                fits += [(self["high", n] - offset) / high] if high > 0 else []
                fits += [(self["low", n] - offset) / low] if low < 0 else []
            if min(fits) < gain * (1 - 1e-9) and self["vpp", n] > MIN_VPP:
                self["vpp", n] = max(MIN_VPP, self["vpp", n] * min(fits) / gain)
                self.error(-221)
                gain = self._extremes(n)[0]
            if self["output", n]:
                waiting = self["burst", n] and self["trigger", n] in ("BUS", "EXT")
                ends = [self._shape(n)[0][0]] if waiting else [low, high]
                steady_v = max(steady_v, *(float(abs(offset + gain * end)) for end in ends))
        self._wiring.steady(self["output", 1] or self["output", 2], steady_v)

    def _trigger(self, channels: list[int]) -> None:
        ready = [n for n in channels if self["burst", n] and self["burst_mode", n] == "TRIG"]
        if not ready or time.monotonic() < self._busy_until:
            raise ScpiError(-211)
        n = max(ready, key=lambda n: self["output", n])
        shape, rate_hz = self._shape(n)
        volts = (self["offset", n] + self._extremes(n)[0] * shape) * self["output", n]
        pulse = any(
            self[out] and self[out + "_source"] == f"CH{n}" for out in ("trigger_out", "sync")
        )
        if self["function", n] == "ARB" and self["filter", n] == "STEP":
            volts = np.convolve(volts, np.ones(4) / 4)  # 3 dB down near an eighth of the rate.
        self._wiring.play(volts, rate_hz, int(self["cycles", n]), pulse)
        if self.shared.realtime:
            self._busy_until = time.monotonic() + shape.size * self["cycles", n] / rate_hz

    def reset(self) -> None:
        super().reset()
        self._busy_until = 0.0

    def operations_complete(self) -> str:
        self.wait_until(
            lambda: False, min(LONGEST_WAIT_S, max(0, self._busy_until - time.monotonic()))
        )
        return "1"
