"""An emulated Siglent SDG1000X, SDG2000X or SDG6000X generator."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .. import syntax
from ..device import Device, Shared
from ..quirks import Quirk
from ..syntax import ScpiError
from ..wiring import Wiring, cycle_of, divider

MAX_PEAK_V = 10.0
DDS_POINTS = 16_384
_STORED_KEYS = {"FREQ": "FRQ", "AMPL": "AMP", "OFST": "OFST"}
_BURST_WORDS = {
    "TRSR": ("INT", "EXT", "MAN"),
    "TRMD": ("OFF", "RISE", "FALL"),
    "GATE_NCYC": ("NCYC", "GATE"),
}


@dataclass(frozen=True)
class SiglentModel:
    """What differs between models. Whether real firmware bursts in TrueArb mode is unknown."""

    name: str
    memory_points: int
    max_rate_hz: float
    interpolates: bool = False
    bursts_in_truearb: bool = True
    file_suffix: str = ".bin"

    def __call__(self, shared: Shared, wiring: Wiring) -> Device:
        return EmulatedSiglentSdg(self, shared, wiring)


@dataclass
class _Channel:
    """The state after a reset. Levels are open-circuit volts."""

    on: bool = False
    load_ohms: float = math.inf
    polarity: str = "NOR"
    shape: str = "SINE"
    frequency_hz: float = 1000.0
    vpp: float = 4.0
    offset_v: float = 0.0
    name: str | None = None
    table: NDArray[np.float64] = field(default_factory=lambda: np.linspace(-1, 1, DDS_POINTS))
    true_arb: bool = False
    rate_hz: float = 16_384_000.0
    interpolation: str = "LINE"
    burst: bool = False
    cycles: int = 1
    words: dict[str, str] = field(
        default_factory=lambda: {k: v[0] for k, v in _BURST_WORDS.items()}
    )

    @property
    def shown(self) -> float:
        """Displayed volts for each open-circuit volt."""
        return divider(self.load_ohms)

    def volts(self) -> tuple[NDArray[np.float64], float]:
        """One cycle and its sample rate; DDS mode keeps only so many points of a table."""
        if self.shape != "ARB":
            cycle = cycle_of(self.shape)
        elif self.true_arb:
            cycle = self.table
        else:
            cycle = self.table[np.arange(DDS_POINTS) * self.table.size // DDS_POINTS]
        sign = 1 if self.polarity == "NOR" else -1
        return sign * (self.offset_v + self.vpp / 2 * cycle), self.frequency_hz * cycle.size


class EmulatedSiglentSdg(Device):
    """Commands are lists of keys and values. What it does not take, it clamps or ignores."""

    role = "generator"
    channels = 2
    reports_range = False
    no_error = "0, No error"

    def __init__(self, model: SiglentModel, shared: Shared, wiring: Wiring) -> None:
        super().__init__(f"Siglent Technologies,{model.name},EMULATED,2.01.01.23R7", shared)
        self._model, self._wiring = model, wiring
        self._files: dict[str, tuple[NDArray[np.float64], dict[str, str]]] = {}  # Outlive *RST.
        self._keyed("OUTPUT", "OUTP", self._set_output, self._output)
        self._keyed("BASIC_WAVE", "BSWV", self._set_wave, self._wave)
        self._keyed("ARBWAVE", "ARWV", self._select, self._selection)
        self._keyed("SAMPLERATE", "SRATE", self._set_rate, self._rate)
        self._keyed("BURSTWAVE", "BTWV", self._set_burst, self._burst)
        self.on("C#:WVDT", self._store)
        self.on("SToreList", get=lambda _: ",".join(["STL WVNM", *self._files]))

    def _keyed(
        self,
        header: str,
        short: str,
        put: Callable[[_Channel, str, str], None],
        get: Callable[[_Channel], str],
    ) -> None:
        def get_all(n: int) -> str:
            return f"C{n}:{short} {self._stale.pop((n, short), None) or get(self._channels[n])}"

        def put_all(n: int, text: str) -> None:
            if Quirk.LATE_READ_BACK in self.shared.quirks:
                self._stale.setdefault((n, short), get(self._channels[n]))
            words = iter(word.strip() for word in text.split(","))
            for key in map(str.upper, words):
                value = "" if key in ("ON", "OFF", "MTRIG") else next(words, "")
                with contextlib.suppress(ScpiError):
                    put(self._channels[n], key, value)

        for form in (header, short):
            self.on(f"C#:{form}", put_all, get_all)

    def reset(self) -> None:
        self._channels = {1: _Channel(), 2: _Channel()}
        self._stale: dict[tuple[int, str], str] = {}  # What the next query of each kind will get.

    def messages(self, data: bytes) -> Iterator[bytes]:
        # An upload has no length of its own: it runs to the end of the transfer.
        return iter([data]) if b"WAVEDATA," in data[:300] else super().messages(data)

    def units(self, message: bytes) -> Iterator[bytes]:
        return iter([message]) if b"WAVEDATA," in message[:300] else super().units(message)

    def after_command(self) -> None:
        steady_v, live = 0.0, [c for c in self._channels.values() if c.on]
        for c in live:
            waiting = c.burst and c.words["TRSR"] != "INT"
            steady_v = max(steady_v, float(np.abs(c.volts()[0][: 1 if waiting else None]).max()))
        self._wiring.steady(bool(live), steady_v)

    def _set_output(self, c: _Channel, key: str, value: str) -> None:
        if key in ("ON", "OFF"):
            c.on = key == "ON"
        elif key == "LOAD":
            high_impedance = value.upper() == "HZ"
            c.load_ohms = math.inf if high_impedance else int(self.limited(value, 50, 100_000))
        elif key == "PLRT":
            c.polarity = syntax.parse_choice(value, ("NOR", "INVT"))

    def _output(self, c: _Channel) -> str:
        load = "HZ" if c.load_ohms == math.inf else c.load_ohms
        return f"{'ON' if c.on else 'OFF'},LOAD,{load},PLRT,{c.polarity}"

    def _set_wave(self, c: _Channel, key: str, value: str) -> None:
        if key == "WVTP":
            c.shape = syntax.parse_choice(value, ("SINE", "SQUARE", "DC", "ARB"))
        elif key == "FRQ":
            c.frequency_hz = self.limited(value, 1e-6, 20e6)
            if c.true_arb:
                self._set_rate(c, "VALUE", str(c.frequency_hz * c.table.size))
        elif key == "AMP":
            most = 2 * (MAX_PEAK_V - abs(c.offset_v)) * c.shown
            c.vpp = self.limited(value, 0.002, most) / c.shown
        elif key == "OFST":
            most = (MAX_PEAK_V - c.vpp / 2) * c.shown
            c.offset_v = self.limited(value, -most, most) / c.shown

    def _wave(self, c: _Channel) -> str:
        vpp, offset = c.vpp * c.shown, c.offset_v * c.shown
        return (
            f"WVTP,{c.shape},FRQ,{c.frequency_hz:.10g}HZ,PERI,{1 / c.frequency_hz:g}S,AMP,{vpp:g}V,"
            f"OFST,{offset:g}V,HLEV,{offset + vpp / 2:g}V,LLEV,{offset - vpp / 2:g}V,PHSE,0"
        )

    def _store(self, _: int, text: str) -> None:
        header, found, payload = text.partition("WAVEDATA,")
        words = [word.strip() for word in header.split(",")]
        fields = dict(zip(map(str.upper, words[::2]), words[1::2], strict=False))
        # A terminator after whole samples is dropped; after an odd count it becomes data.
        data = payload.encode("latin-1")[: len(payload) // 2 * 2]
        named = re.fullmatch(r"[\w-]+", fields.get("WVNM", ""))
        if found and named and 2 <= len(data) // 2 <= self._model.memory_points:
            self._files[fields["WVNM"]] = np.frombuffer(data, "<i2") / 32_767, fields

    def _select(self, c: _Channel, key: str, value: str) -> None:
        if key != "NAME" or value not in self._files:
            return
        # The table is copied now, so a later upload plays only once it is selected again.
        c.table, fields = self._files[value]
        c.name, c.shape = value, "ARB"
        if c.true_arb:
            c.frequency_hz = c.rate_hz / c.table.size
        for stored, setting in _STORED_KEYS.items():
            if stored in fields:
                self._set_wave(c, setting, fields[stored])

    def _selection(self, c: _Channel) -> str:
        return (
            "INDEX,0,NAME,StairUp" if c.name is None else f"NAME,{c.name}{self._model.file_suffix}"
        )

    def _set_rate(self, c: _Channel, key: str, value: str) -> None:
        if key == "MODE":
            c.true_arb = syntax.parse_choice(value, ("DDS", "TARB")) == "TARB"
        elif key == "VALUE" and c.true_arb:
            c.rate_hz = self.limited(value, 1e-6, self._model.max_rate_hz)
        elif key == "INTER":
            c.interpolation = syntax.parse_choice(
                value, ("LINE", "HOLD", "SINC", "SINC27", "SINC13")
            )
        if c.true_arb:
            c.shape, c.frequency_hz = "ARB", c.rate_hz / c.table.size
            c.burst &= self._model.bursts_in_truearb

    def _rate(self, c: _Channel) -> str:
        interpolation = f",INTER,{c.interpolation}" if self._model.interpolates else ""
        return f"MODE,TARB,VALUE,{c.rate_hz:.10g}Sa/s{interpolation}" if c.true_arb else "MODE,DDS"

    def _set_burst(self, c: _Channel, key: str, value: str) -> None:
        if Quirk.BURST_FIRST in self.shared.quirks and c.true_arb and key != "MTRIG":
            return
        if key == "STATE":
            c.burst = syntax.parse_switch(value)
            c.true_arb &= self._model.bursts_in_truearb or not c.burst
        elif not c.burst:
            return
        elif key in _BURST_WORDS:
            c.words[key] = syntax.parse_choice(value, _BURST_WORDS[key])
        elif key == "TIME":
            c.cycles = int(self.limited(value, 1, 1_000_000))
        elif key == "MTRIG" and (c.words["TRSR"], c.words["GATE_NCYC"]) == ("MAN", "NCYC"):
            volts, rate_hz = c.volts()
            pulse = c.words["TRMD"] != "OFF"
            self._wiring.play(volts * c.on, float(f"{rate_hz:.12g}"), c.cycles, pulse)

    def _burst(self, c: _Channel) -> str:
        if not c.burst:
            return "STATE,OFF"
        return (
            f"STATE,ON,PRD,0.01S,STPS,0,TRSR,{c.words['TRSR']},TRMD,{c.words['TRMD']},"
            f"TIME,{c.cycles},DLAY,6.29035e-07S,GATE_NCYC,{c.words['GATE_NCYC']},"
            f"CARR,{self._wave(c)}"
        )
