"""Emulated Tektronix AFG31000 and Rigol DG1000Z generators, which burst a table of 14-bit codes."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from .. import syntax
from ..device import Shared
from ..syntax import ScpiError
from ..wiring import Wiring, cycle_of
from .levels import SOURCE, LevelledGenerator

TOP_CODE = 16_383


class _TableGenerator(LevelledGenerator, ABC):
    """The amplitude is the converter's whole span."""

    channels = 2
    no_error = '0,"No error"'

    def __init__(self, identity: str, memory_points: int, shared: Shared, wiring: Wiring) -> None:
        super().__init__(identity, shared)
        self._memory_points, self._wiring = memory_points, wiring
        self._tables = {1: np.zeros(1000), 2: np.zeros(1000)}  # They outlive *RST.
        self.choice(SOURCE + "VOLTage:UNIT", "unit", "VPP")
        self.level("VOLTage[:AMPLitude]", "vpp", 2, 0.002, 20)
        self.level("VOLTage:OFFSet", "offset", 0, -10, 10)
        self.number(SOURCE + "FREQuency", "frequency_hz", 1000, 1e-6, 25e6)
        self.choice(SOURCE + "BURSt:MODE", "burst_mode", "TRIGgered", "GATed")
        self.number(SOURCE + "BURSt:NCYCles", "cycles", 5, 1, 1e6)
        self.declare_load("OUTPut#:LOAD")
        self.declare_load("OUTPut#:IMPedance")
        self._declare()

    @abstractmethod
    def _declare(self) -> None:
        """Declare the maker's commands, and with them output, burst, function and trigger."""

    def _codes(self, block: str, dtype: str, least: int, most: int) -> NDArray[np.float64]:
        """A block's codes as values within ±1."""
        data = syntax.parse_block(block.lstrip().encode("latin-1"))
        codes = np.frombuffer(data[: len(data) // 2 * 2], dtype)
        if not least <= codes.size <= most or codes.max() > TOP_CODE:
            raise ScpiError(-222)
        return (codes / (TOP_CODE // 2) - 1).clip(max=1)

    def _cycle(self, n: int) -> tuple[NDArray[np.float64], float]:
        """One cycle in open-circuit volts, and its sample rate."""
        function = self["function", n]
        shape = cycle_of(function) if function == "SIN" else self._tables[self._table_of(n)]
        volts = self["offset", n] + self["vpp", n] / 2 * shape
        return volts, shape.size * self["frequency_hz", n]

    def _table_of(self, n: int) -> int:
        return n

    def _waits(self, n: int) -> bool:
        return bool(self["burst", n] and self["trigger", n] in ("EXT", "MAN"))

    def after_command(self) -> None:
        live = [n for n in (1, 2) if self["output", n]]
        levels = [np.abs(self._cycle(n)[0][: 1 if self._waits(n) else None]).max() for n in live]
        self._wiring.steady(bool(live), float(max(levels, default=0)))

    def _burst(self, n: int, pulse: bool) -> None:
        if not self._waits(n) or self["burst_mode", n] != "TRIG":
            raise ScpiError(-211)
        volts, rate_hz = self._cycle(n)
        self._wiring.play(volts * self["output", n], rate_hz, int(self["cycles", n]), pulse)


class EmulatedAfg31000(_TableGenerator):
    """It has no sample rate: the edit memory is played at a repetition frequency."""

    def _declare(self) -> None:
        self.switch("OUTPut#[:STATe]", "output")
        self.switch(SOURCE + "BURSt:STATe", "burst")
        self.choice("OUTPut:TRIGger:MODE", "trigger_out", "TRIGger", "SYNC")
        self.choice("TRIGger[:SEQuence]:SOURce", "trigger", "TIMer", "EXTernal")
        self.choice(
            SOURCE + "FUNCtion[:SHAPe]", "function", "SINusoid", "EMEMory", "EMEM1", "EMEM2"
        )
        self.on(SOURCE + "FUNCtion[:SHAPe]", get=lambda n: self["function", n].rstrip("1"))
        self.on("TRACe[:DATA]", self._store)
        self.on("*TRG", lambda *_: self._burst(2 if self["output", 2] else 1, pulse=True))

    def dispatch(self, header: str, query: bool, text: str) -> str | bytes | None:
        if query and syntax.header_pattern("DATA:POINts").fullmatch(header):
            return str(self._tables[2 if text.strip().endswith("2") else 1].size)
        return super().dispatch(header, query, text)

    def _store(self, _: int, text: str) -> None:
        name, _comma, block = text.partition(",")
        table = self._codes(block, ">u2", 2, self._memory_points)
        self._tables[2 if name.strip().endswith("2") else 1] = table

    def _table_of(self, n: int) -> int:
        return 2 if self["function", n] == "EMEM2" else 1

    def _waits(self, n: int) -> bool:
        return bool(self["burst", n] and self["trigger"] == "EXT")  # One source serves both.


class EmulatedDg1000z(_TableGenerator):
    """A waveform comes in packets, of which the last selects it. Switches answer in words."""

    number_format = ".6E"

    def _declare(self) -> None:
        self._packets: list[NDArray[np.float64]] = []
        for header, name in [("OUTPut#[:STATe]", "output"), (SOURCE + "BURSt[:STATe]", "burst")]:
            self.stored(header, name, False, syntax.parse_switch, lambda on: "ON" if on else "OFF")
        self.choice(SOURCE + "FUNCtion[:SHAPe]", "function", "SINusoid", "USER")
        self.choice(SOURCE + "FUNCtion:ARBitrary:MODE", "arb_mode", "FREQ", "SRATE")
        self.number(SOURCE + "FUNCtion:ARBitrary:SRATe", "rate_hz", 20e6, 1e-6, 60e6)
        trigger = SOURCE + "BURSt:TRIGger"
        self.choice(trigger + ":SOURce", "trigger", "INTernal", "EXTernal", "MANual")
        self.choice(trigger + ":TRIGOut", "trigger_out", "OFF", "POSitive", "NEGative")
        self.on(
            trigger + "[:IMMediate]", lambda n, _: self._burst(n, self["trigger_out", n] != "OFF")
        )
        self.on(SOURCE + "[TRACe:]DATA:DAC16", self._store)

    def _store(self, n: int, text: str) -> None:
        _, flag, block = [*text.split(",", 2), "", ""][:3]
        self._packets.append(self._codes(block, "<u2", 8, 16_384))
        if syntax.parse_choice(flag.strip(), ("CON", "END")) == "END":
            table, self._packets = np.concatenate(self._packets), []
            if table.size > self._memory_points:
                raise ScpiError(-223)
            self._tables[n], self["function", n] = table, "USER"

    def _cycle(self, n: int) -> tuple[NDArray[np.float64], float]:
        volts, rate_hz = super()._cycle(n)
        by_rate = (self["function", n], self["arb_mode", n]) == ("USER", "SRATE")
        return volts, self["rate_hz", n] if by_rate else rate_hz

    def reset(self) -> None:
        super().reset()
        self._packets = []
