"""The frame: its layout in time and frequency, and the symbols that it carries."""

import dataclasses
import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import checks
from ..errors import ConfigError
from .symbols import UNKNOWN, pilot_mask, seeded_symbols

MAX_CARRIERS = 65_536
MAX_SYMBOLS = 1 << 20
MAX_DURATION_S = 600.0
MAX_TIME_BANDWIDTH = 1 << 21
MAX_PREAMBLE_S = 10.0


@dataclass(frozen=True, eq=False)
class Preamble:
    """A user's own preamble: real passband ``samples`` [n], at any sample rate."""

    samples: NDArray[np.float64]
    sample_rate_hz: float

    def __post_init__(self) -> None:
        samples = np.array(self.samples, dtype=np.float64)
        rate = checks.number("the preamble's rate", self.sample_rate_hz, 0, 1e9, above=True)
        if samples.ndim != 1 or samples.size < 8:
            raise ConfigError("preamble must be one channel of at least 8 samples.")
        if not np.isfinite(samples).all() or np.ptp(samples) == 0:
            raise ConfigError("preamble is silent or holds NaN; give the waveform that was sent.")
        samples.setflags(write=False)
        object.__setattr__(self, "samples", samples)
        object.__setattr__(self, "sample_rate_hz", rate)


@dataclass(frozen=True, eq=False)
class Frame:
    """Preamble, gap, N guarded blocks of K carriers, then gap and postamble.

    The defaults are the paper's frame. ``symbols`` [N, K-1] holds the integers q of
    b = exp(j2πq/Q), with -1 where a symbol is unknown; ``seed`` draws them instead. With neither,
    nothing is known, which needs ``pilots=0``. A ``Preamble`` sets ``preamble_s`` itself.

    >>> Frame(carriers=2048, blocks=4, seed=1).sent.shape
    (4, 2047)
    """

    center_hz: float = 32_000.0
    bandwidth_hz: float = 12_000.0
    carriers: int = 1024
    blocks: int = 8
    guard: str = "cp"
    guard_s: float = 0.016
    psk_order: int = 4
    pilots: int = 250
    preamble: str | Preamble = "lfm"
    preamble_s: float = 0.05
    gap_s: float = 0.03
    postamble: bool = True
    symbols: NDArray[np.integer[Any]] | None = field(default=None, repr=False)
    seed: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.preamble, Preamble):
            self._set("preamble_s", self.preamble.samples.size / self.preamble.sample_rate_hz)
        else:
            checks.choice("preamble", self.preamble, ["lfm"])
        checks.choice("guard", self.guard, ["cp", "zp"])
        checks.choice("psk_order", self.psk_order, [2, 4, 8, 16])
        if not isinstance(self.postamble, bool | np.bool_):
            raise ConfigError(f"postamble is {self.postamble!r}; use true or false, unquoted.")
        self._set("postamble", bool(self.postamble))
        self._set("psk_order", int(self.psk_order))
        for name, high in [
            ("center_hz", 1e8),
            ("bandwidth_hz", 1e8),
            ("preamble_s", MAX_PREAMBLE_S),
        ]:
            self._set(name, checks.number(name, getattr(self, name), 0, high, above=True))
        for name in ("guard_s", "gap_s"):
            self._set(name, checks.number(name, getattr(self, name), 0, 60))
        self._set("carriers", checks.integer("carriers", self.carriers, 2, MAX_CARRIERS))
        self._set("blocks", checks.integer("blocks", self.blocks, 1, MAX_SYMBOLS))
        self._check_size()
        count = self.blocks * (self.carriers - 1)
        self._set("pilots", checks.integer("pilots", self.pilots, 0, count))
        self._check_symbols()

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_size(self) -> None:
        if self.low_hz <= 0:
            raise ConfigError(
                f"bandwidth_hz {self.bandwidth_hz:g} around center_hz {self.center_hz:g} reaches "
                "0 Hz; narrow the band or raise the centre (both are in Hz)."
            )
        if self.blocks * self.carriers > MAX_SYMBOLS:
            raise ConfigError(
                f"blocks x carriers is {self.blocks * self.carriers}; the limit is {MAX_SYMBOLS}. "
                "Send the data as several frames."
            )
        longest_s = min(MAX_DURATION_S, MAX_TIME_BANDWIDTH / self.bandwidth_hz)
        if self.duration_s > longest_s:
            raise ConfigError(
                f"the frame lasts {self.duration_s:.4g} s; the limit at this bandwidth is "
                f"{longest_s:.4g} s. Check that bandwidth_hz is in Hz and that guard_s, gap_s "
                "and preamble_s are in seconds, or use fewer blocks."
            )

    def _check_symbols(self) -> None:
        if self.seed is not None:
            if self.symbols is not None:
                raise ConfigError("both symbols and seed are given; keep one of them.")
            self._set("seed", checks.integer("seed", self.seed, 0, 2**63 - 1))
            return
        if self.symbols is not None:
            symbols = np.asarray(self.symbols)
            shape = (self.blocks, self.carriers - 1)
            if symbols.shape != shape:
                raise ConfigError(
                    f"symbols has shape {symbols.shape}; this frame needs {shape[0]} rows (blocks) "
                    f"of {shape[1]} (carriers - 1)."
                )
            if not np.isin(symbols, np.arange(UNKNOWN, self.psk_order)).all():
                raise ConfigError(
                    f"symbols must be whole numbers from 0 to {self.psk_order - 1} for psk_order "
                    f"{self.psk_order}, or -1 where unknown."
                )
            symbols = symbols.astype(np.int8)
            symbols.setflags(write=False)
            self._set("symbols", symbols)
        if (self.sent[self.pilot_mask] == UNKNOWN).any():
            raise ConfigError(
                f"pilots is {self.pilots} but not all of them are known; give symbols or seed, "
                "or set pilots = 0."
            )

    @property
    def low_hz(self) -> float:
        """f0, the frequency of carrier 0."""
        return self.center_hz - self.bandwidth_hz / 2

    @property
    def high_hz(self) -> float:
        """The upper edge of the band."""
        return self.center_hz + self.bandwidth_hz / 2

    @property
    def spacing_hz(self) -> float:
        """The distance between carriers, B/K."""
        return self.bandwidth_hz / self.carriers

    @property
    def block_s(self) -> float:
        """T, the length of a block without its guard."""
        return self.carriers / self.bandwidth_hz

    @property
    def payload_span_s(self) -> tuple[float, float]:
        """When the blocks, guards included, begin and end, from the start of the preamble."""
        start = self.preamble_s + self.gap_s
        return start, start + self.blocks * (self.block_s + self.guard_s)

    @property
    def block_starts_s(self) -> NDArray[np.float64]:
        """[N] each block's own time 0 (after any prefix), from the start of the preamble."""
        first = self.payload_span_s[0] + (self.guard_s if self.guard == "cp" else 0.0)
        return first + np.arange(self.blocks) * (self.block_s + self.guard_s)

    @property
    def duration_s(self) -> float:
        """The length of the whole frame."""
        return self.payload_span_s[1] + (self.gap_s + self.preamble_s if self.postamble else 0.0)

    @cached_property
    def sent(self) -> NDArray[np.int8]:
        """[N, K-1] the sent symbols q, from ``symbols`` or ``seed``; -1 where unknown."""
        shape = (self.blocks, self.carriers - 1)
        if self.seed is not None:
            sent = seeded_symbols(self.seed, shape, self.psk_order)
        else:
            sent = np.full(shape, UNKNOWN if self.symbols is None else self.symbols, np.int8)
        sent.setflags(write=False)
        return sent

    @cached_property
    def pilot_mask(self) -> NDArray[np.bool_]:
        """[N, K-1] True at the pilots."""
        return pilot_mask(self.blocks, self.carriers, self.pilots)

    @cached_property
    def preamble_band_hz(self) -> tuple[float, float]:
        """The band that holds 99% of the preamble's energy."""
        if not isinstance(self.preamble, Preamble):
            return self.low_hz, self.high_hz
        samples = self.preamble.samples
        size = 4 * samples.size
        energy = np.cumsum(np.abs(np.fft.rfft(samples - samples.mean(), size)) ** 2)
        low, high = np.searchsorted(energy, np.array([0.005, 0.995]) * energy[-1])
        bin_hz = self.preamble.sample_rate_hz / size
        return float(max(low, 1) * bin_hz), float((high + 1) * bin_hz)

    @cached_property
    def pilot_symbols(self) -> NDArray[np.int8]:
        """[N, K-1] the pilots' q, and -1 elsewhere."""
        known = np.where(self.pilot_mask, self.sent, np.int8(UNKNOWN))
        known.setflags(write=False)
        return known

    def pilots_only(self) -> "Frame":
        """This frame as a receiver may know it: every symbol but the pilots is unknown."""
        return dataclasses.replace(self, symbols=self.pilot_symbols, seed=None)

    def layout(self) -> dict[str, Any]:
        """The plain settings: all but the symbols, the seed and a user's preamble samples."""
        names = [f.name for f in dataclasses.fields(self) if f.name not in ("symbols", "seed")]
        layout = {name: getattr(self, name) for name in names}
        return layout | {"preamble": "lfm" if self.preamble == "lfm" else "custom"}

    @cached_property
    def digest(self) -> str:
        """A hash of layout, preamble and sent symbols. Frames with the same one are equal."""
        digest = hashlib.sha256(repr(self.layout()).encode() + self.sent.tobytes())
        if isinstance(self.preamble, Preamble):
            digest.update(self.preamble.samples.astype("<f8").tobytes())
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frame) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)
