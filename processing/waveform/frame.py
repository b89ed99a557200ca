"""The frame: a layout in time and frequency, a grid of cells, a constellation and a scheme."""

import contextlib
import dataclasses
import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import instance, read_only
from ..coding.code import Code, Codec
from ..coding.payload import check_size
from ..errors import ConfigError
from . import constellation as constellations
from . import scheme as schemes
from . import validation
from .constellation import Constellation
from .grid import DATA, NULL, PILOT, UNSCORED, Cells
from .loading import loaded
from .preamble_kinds import TONAL_CELLS, Preamble
from .spelling import SHORTHANDS, CellGrid, Samples, SymbolList, given_roles
from .symbols import UNKNOWN
from .validation import MAX_PREAMBLE_S, MAX_SYMBOLS

__all__ = ["MAX_PREAMBLE_S", "MAX_SYMBOLS", "Frame", "Preamble", "checked_frame"]

# The settings that every layout lists, in the order on which digests depend.
BASIC_KEYS = (
    *("center_hz", "bandwidth_hz", "carriers", "blocks", "guard", "guard_s", "psk_order"),
    *("pilots", "preamble", "preamble_s", "gap_s", "postamble"),
)
_OPTIONAL_KEYS = (
    *("silence_s", "chirp_band_hz", "postamble_waveform", "postamble_s", *SHORTHANDS),
    *("min_blocks", "preamble_gain_db", "payload_bytes", "crc"),
)
# What gives the cells or the bits, and is no part of a layout.
_CONTENTS = (
    *("labels", "roles", "grid", "symbols", "seed", "pilot_seed", "payload"),
    *("constellations", "loading", "weights", "bits"),
)
_NARROW = 1 / 8  # of the blocks' band; a wider preamble times them, however short it is


@dataclass(frozen=True, eq=False)
class Frame:
    """What was sent: preamble, gap, N guarded blocks of K carriers, then gap and postamble.

    The defaults are the paper's frame, which is differential PSK across all carriers. Another
    ``scheme``, a ``constellation``, ``roles``, ``grid`` or a shorthand for the roles makes it a
    grid frame, in which ``psk_order`` and ``pilots`` are counted rather than given.

    Parameters
    ----------
    center_hz, bandwidth_hz : float
        The band, of width B. Carrier k is at center_hz - B/2 + k·B/K.
    carriers, blocks : int
        K and N.
    guard : {"cp", "zp"}
        A cyclic prefix before each block, or zeros after it.
    guard_s : float
    psk_order : int
        Q: 2, 4, 8 or 16.
    pilots : int
        How many symbols the receiver knows, going up even blocks and down odd ones.
    preamble : {"lfm", "lfm-down", "hfm", "hfm-down", "none"} or Preamble
        A linear or hyperbolic chirp, nothing, or a user's own waveform.
    preamble_s : float
        A chirp's length; a `Preamble` sets it.
    gap_s : float
        The silence after the preamble and before the postamble.
    postamble : bool
    symbols : array [N, K-1], optional
        The sent symbols exp(j2πq/Q), as integers q (-1 where unknown) or as complex values.
    seed : int, optional
        Draws the symbols instead; beside a ``grid`` that holds only pilots, it draws the data.
    scheme : {"frequency-differential", "time-differential", "coherent", "waveform"}
    constellation : str or complex array [Q], optional
        "bpsk", "qpsk", "8psk", "16psk", "16qam", "64qam", "256qam", or a user's own points.
    labels : int array [Q], optional
        Each point's bits as a number. By default Gray, or a user's own point's index.
    roles : int array [N, K] or [K], optional
        0 null, 1 pilot, 2 data, 3 sent but unscored.
    grid : complex array [N, K] or [K], optional
        Each cell's value as sent, from the lowest carrier; NaN where unknown.
    pilot_spacing, pilot_offset : int
        In place of ``roles``: a pilot on every so many carriers, the first of them
        ``pilot_offset`` above the lower null edge.
    null_edges : int or (int, int)
        Null carriers at each edge of the band, or at the lower and the upper one.
    null_center : int
        Null carriers around carrier K/2.
    training_blocks, training_period : int
        Blocks of pilots at the start, repeated every ``training_period`` blocks if that is set.
    silence_s : float
        Silence after every block, besides its guard.
    chirp_band_hz : (float, float), optional
        The low and high end of the chirps, if not the frame's band.
    postamble_waveform : str or Preamble, optional
        A postamble that differs from the preamble.
    postamble_s : float, optional
        The length of a chirp in ``postamble_waveform``, if not ``preamble_s``.
    code : mapping, optional
        The keys of ``[frame.code]``, with arrays in place of files.
    name : str
        What tables call this description. It has no part in comparing frames.
    constellations : sequence, optional
        Several names or arrays of points, in place of ``constellation``.
    loading : int array [N, K] or [K], optional
        Each cell's index into ``constellations``.
    weights : complex array [N, K] or [K], optional
        Known to the receiver: a data cell is its weight times a point.
    min_blocks : int, optional
        Frames hold from this many blocks to ``blocks``. One with a ``payload`` has the fewest that
        hold it.
    postamble_gap_s : float, optional
        The silence before the postamble, if not ``gap_s``.
    preamble_gain_db : float
        How much louder than the blocks the preamble and postamble are sent.
    payload : bytes, optional
        The data, top bit first and before any code. Random bits fill the rest of the frame.
    payload_bytes : int, optional
        The length of a payload that is not given.
    crc : {"crc32", "crc16"}, optional
        A check that follows the payload.
    pilot_seed : int, optional
        Draws the pilots alone.
    waveform : Preamble, optional
        With ``scheme="waveform"``, the whole frame as it is sent.
    known_s : float, optional
        How much of the waveform's start a receiver may know; all of it by default.
    bits : int array, optional
        The bits that the waveform carries, for scoring; -1 where unknown.

    Examples
    --------
    >>> Frame(carriers=2048, blocks=4, seed=1).symbol_shape
    (4, 2047)
    >>> frame = Frame(scheme="coherent", constellation="16qam", pilot_spacing=4, seed=1)
    >>> frame.pilots, frame.data_bits
    (2048, 24576)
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
    scheme: str = schemes.FREQUENCY_DIFFERENTIAL
    constellation: str | NDArray[np.complex128] | None = None
    labels: NDArray[np.integer[Any]] | None = field(default=None, repr=False)
    roles: NDArray[np.int8] | None = field(default=None, repr=False)
    grid: NDArray[np.complex128] | None = field(default=None, repr=False)
    pilot_spacing: int = 0
    pilot_offset: int = 0
    null_edges: int | tuple[int, int] = 0
    null_center: int = 0
    training_blocks: int = 0
    training_period: int = 0
    silence_s: float = 0.0
    chirp_band_hz: tuple[float, float] | None = None
    postamble_waveform: str | Preamble | None = None
    postamble_s: float | None = None
    code: Code | None = None
    name: str = ""
    constellations: tuple[str | NDArray[np.complex128], ...] | None = field(
        default=None, repr=False
    )
    loading: NDArray[np.intp] | None = field(default=None, repr=False)
    weights: NDArray[np.complex128] | None = field(default=None, repr=False)
    min_blocks: int | None = None
    postamble_gap_s: float | None = None
    preamble_gain_db: float = 0.0
    payload: bytes | None = field(default=None, repr=False)
    payload_bytes: int | None = None
    crc: str | None = None
    pilot_seed: int | None = None
    waveform: Preamble | None = field(default=None, repr=False)
    known_s: float | None = None
    bits: NDArray[np.int8] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        validation.check(self)

    # Frequency

    @property
    def low_hz(self) -> float:
        """f0, the frequency of carrier 0. It may be negative if the lowest carriers are null."""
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
    def carrier_hz(self) -> NDArray[np.float64]:
        """[K] each carrier's frequency."""
        return self.low_hz + np.arange(self.carriers) * self.spacing_hz

    @cached_property
    def occupied(self) -> slice:
        """The carriers from the lowest to the highest that is not always null."""
        used = np.flatnonzero(self.cells.roles.any(axis=0))
        return slice(int(used[0]), int(used[-1]) + 1)

    @property
    def occupied_hz(self) -> tuple[float, float]:
        """``low_hz`` and ``high_hz`` without the null carriers at the edges."""
        below, above = self.occupied.start, self.carriers - self.occupied.stop
        return self.low_hz + below * self.spacing_hz, self.high_hz - above * self.spacing_hz

    @property
    def occupied_bandwidth_hz(self) -> float:
        """The width of ``occupied_hz``: the band in which an SNR is measured."""
        return self.bandwidth_hz * ((self.occupied.stop - self.occupied.start) / self.carriers)

    @cached_property
    def preamble_band_hz(self) -> tuple[float, float]:
        """The band that holds 99% of the preamble and postamble; with none, ``occupied_hz``."""
        if not self.has_preamble:
            return self.occupied_hz
        chirp = self.chirp_band_hz or (self.low_hz, self.high_hz)
        kinds = (self.preamble, self.postamble_waveform or self.preamble)
        bands = [kind.band_hz if isinstance(kind, Preamble) else chirp for kind in kinds]
        bands += [self.occupied_hz] * self.has_tonal_preamble  # tones are sought against all of it
        return min(low for low, _ in bands), max(high for _, high in bands)

    @cached_property
    def has_tonal_preamble(self) -> bool:
        """Whether the preamble is a few tones, which show neither echoes nor an exact time."""
        if not isinstance(self.preamble, Preamble):
            return False
        widest_hz = min(TONAL_CELLS / self.preamble_s, _NARROW * self.occupied_bandwidth_hz)
        return self.preamble.effective_bandwidth_hz < widest_hz

    # Time

    @property
    def has_preamble(self) -> bool:
        """Without one, ``preamble_s`` and ``gap_s`` are 0 and there is no postamble."""
        return self.preamble != "none"

    @property
    def opening_s(self) -> float:
        """The length of what begins the frame: its preamble, its known start, or a block."""
        return self.preamble_s or self.known_s or self.block_s

    @property
    def block_s(self) -> float:
        """T, the length of a block without its guard."""
        return self.carriers / self.bandwidth_hz

    @property
    def block_period_s(self) -> float:
        """From one block to the next: block, guard and silence."""
        return self.block_s + self.guard_s + self.silence_s

    @property
    def payload_span_s(self) -> tuple[float, float]:
        """When the blocks, with guards and silences, begin and end, from the frame's start."""
        start = self.preamble_s + self.gap_s
        return start, start + self.blocks * self.block_period_s

    @property
    def block_starts_s(self) -> NDArray[np.float64]:
        """[N] each block's own time 0 (after any prefix), from the frame's start."""
        first = self.payload_span_s[0] + (self.guard_s if self.guard == "cp" else 0.0)
        return first + np.arange(self.blocks) * self.block_period_s

    @property
    def postamble_duration_s(self) -> float:
        """The postamble's length, or 0 with none. It ends at ``duration_s``."""
        return (self.postamble_s or self.preamble_s) if self.postamble else 0.0

    @property
    def closing_gap_s(self) -> float:
        """The silence between the blocks and a postamble."""
        return self.gap_s if self.postamble_gap_s is None else self.postamble_gap_s

    @property
    def duration_s(self) -> float:
        """The length of the whole frame."""
        if self.waveform:
            return self.waveform.duration_s
        tail_s = self.closing_gap_s + self.postamble_duration_s if self.postamble else 0.0
        return self.payload_span_s[1] + tail_s

    # Cells

    @property
    def has_grid(self) -> bool:
        """False for the paper's kind of frame, given by ``psk_order``, ``pilots``, ``symbols``."""
        return self.constellation is not None or self.constellations is not None

    @property
    def is_loaded(self) -> bool:
        """Whether each cell has a constellation or a weight of its own."""
        return self.constellations is not None or self.weights is not None

    @property
    def spelling(self) -> SymbolList | CellGrid | Samples:
        """How this description gives its cells."""
        return Samples() if self.waveform else CellGrid() if self.has_grid else SymbolList()

    @cached_property
    def alphabet(self) -> Constellation:
        """The constellation of the data symbols; with loading or weights, of each one."""
        return self.cell_alphabet.of_symbols(self.scheme)

    @cached_property
    def cell_alphabet(self) -> Constellation:
        """As `alphabet`, but for each of the [N, K] cells."""
        if not self.has_grid:
            return constellations.psk(2 if self.waveform else self.psk_order)
        differential = self.scheme != schemes.COHERENT
        members = [
            constellations.named(one, differential)
            if isinstance(one, str)
            else constellations.custom(np.asarray(one))
            for one in self.constellations or [self.constellation]
        ]
        if self.labels is not None:
            members = [members[0].relabelled(self.labels)]
        if not self.is_loaded:
            return members[0]
        data = given_roles(self) == DATA
        loading = np.zeros(data.shape, np.intp) if self.loading is None else self.loading
        weights = np.ones(data.shape, complex) if self.weights is None else self.weights
        return loaded(members, loading, weights, data, self.scheme)

    @cached_property
    def cells(self) -> Cells:
        """Each cell's role and sent value, [N, K], and those of the symbols that they carry."""
        return self.spelling.cells(self)

    # Symbols

    @property
    def symbol_shape(self) -> tuple[int, int]:
        """The shape of a demodulator's result: [N, K-1], [N-1, K] or [N, K], by scheme.

        A waveform has one row of bits.
        """
        if self.waveform:
            return 1, 0 if self.bits is None else self.bits.size
        return (
            self.blocks - (self.scheme == schemes.TIME_DIFFERENTIAL),
            self.carriers - (self.scheme == schemes.FREQUENCY_DIFFERENTIAL),
        )

    def symbols_from(self, cells: NDArray[Any]) -> NDArray[Any]:
        """The symbols in ``cells`` [..., N, K]: ratios (0 where a cell is 0), or the cells."""
        return schemes.symbols_from(np.asarray(cells), self.scheme)

    @cached_property
    def pilot_mask(self) -> NDArray[np.bool_]:
        """True at the symbols that the receiver knows; in a grid, a ratio needs two pilot cells."""
        return read_only(self.cells.symbol_roles == PILOT)

    @cached_property
    def data_mask(self) -> NDArray[np.bool_]:
        """True at the symbols that carry bits, known or not."""
        return read_only(self.cells.symbol_roles == DATA)

    @cached_property
    def active_mask(self) -> NDArray[np.bool_]:
        """True at the symbols that involve no null cell: pilots, data and unscored ones."""
        return read_only(self.cells.symbol_roles != NULL)

    @cached_property
    def bit_mask(self) -> NDArray[np.bool_]:
        """[*symbol_shape, bits] True at the data bits, which it picks in the order of sending."""
        return read_only(self.data_mask[..., None] & self.alphabet.has_bits)

    @cached_property
    def data_bits(self) -> int:
        """How many bits the data symbols carry."""
        return int(np.count_nonzero(self.bit_mask))

    @cached_property
    def bits_sent(self) -> NDArray[np.int8]:
        """[data_bits] those bits; -1 where unknown."""
        bits = self.alphabet.to_bits(self.sent).astype(np.int8)
        bits[self.sent == UNKNOWN] = UNKNOWN
        return read_only(bits[self.bit_mask])

    @property
    def sent(self) -> NDArray[Any]:
        """Each data or pilot symbol's index in ``alphabet``; -1 where unknown or not a point."""
        return self.cells.indices

    @property
    def symbol_values(self) -> NDArray[np.complex128]:
        """Each symbol as sent; NaN where unknown, and 0 at nulls. Pilots may be any value."""
        return self.cells.symbols

    @cached_property
    def pilot_symbols(self) -> NDArray[Any]:
        """``sent`` at the pilots, and -1 elsewhere."""
        return read_only(np.where(self.pilot_mask, self.sent, np.int8(UNKNOWN)))

    @cached_property
    def codec(self) -> Codec | None:
        """The encoder and decoder of ``code``, for the bits of ``data_mask`` in row order."""
        return None if self.code is None else Codec(self.code, self.data_bits)

    @cached_property
    def info_sent(self) -> NDArray[np.int8]:
        """What the code was given, or else the packet; -1 where unknown, and empty with neither.

        It ends with the packet, if the length of that is known.
        """
        if not (self.codec or self.payload_bytes or self.crc):
            return np.zeros(0, np.int8)
        bits = self.codec.information(self.bits_sent) if self.codec else self.bits_sent
        stop = self.payload_bytes and 8 * (self.payload_bytes + check_size(self.crc))
        return read_only(bits[:stop])

    def shortened(self, blocks: int) -> Frame:
        """The frame of exactly so many ``blocks``, for a description that has ``min_blocks``.

        Raises `ConfigError` if they cannot hold the description's payload or code.
        """
        changes = self.spelling.resized(self, blocks, self.carriers, self.psk_order)
        changes |= {"blocks": blocks, "min_blocks": None}
        if self.code and self.code.length and blocks < self.blocks:
            # What is left after the last whole codeword is filler.
            bits = int(self.bit_mask[: len(self.bit_mask) + blocks - self.blocks].sum())
            changes["code"] = dataclasses.replace(self.code, filler_bits=bits % self.code.length)
        return dataclasses.replace(self, **changes)

    def as_received(self, blocks: int | None) -> Frame:
        """As `shortened`, unless ``blocks`` is None. Data that they cannot hold is unknown."""
        if blocks is None:
            return self
        if blocks not in self._lengths:
            self._lengths[blocks] = self._with_what_fits(blocks)
        return self._lengths[blocks]

    @cached_property
    def _lengths(self) -> dict[int, Frame]:
        return {}

    def _with_what_fits(self, blocks: int) -> Frame:
        bare = dataclasses.replace(self.pilots_only(), payload_bytes=None)
        for frame in (self, bare):
            with contextlib.suppress(ConfigError):
                return frame.shortened(blocks)
        return dataclasses.replace(bare, code=None, crc=None).shortened(blocks)

    def pilots_only(self) -> Frame:
        """This frame as a receiver may know it: everything but the pilots is unknown."""
        return self._pilots_only

    @cached_property
    def _pilots_only(self) -> Frame:
        roles = self.cells.roles
        values = np.where(np.isin(roles, (DATA, UNSCORED)), np.nan, self.cells.values)
        symbols = np.where(self.pilot_mask, self.symbol_values, np.nan)
        return dataclasses.replace(self, **self.spelling.arguments(self, roles, values, symbols))

    def with_random_data(self, seed: int) -> Frame:
        """This frame with the same pilots, and data drawn afresh from ``seed``."""
        return self.spelling.with_random_data(self, seed)

    # Identity

    def layout(self) -> dict[str, Any]:
        """The plain settings that apply, without the name, the seed and any array."""
        layout = self.spelling.layout(self, {key: getattr(self, key) for key in BASIC_KEYS})
        layout |= {key: value for key in _OPTIONAL_KEYS if (value := getattr(self, key))}
        if self.postamble_gap_s is not None:
            layout["postamble_gap_s"] = self.postamble_gap_s
        layout |= {"code": str(self.codec)} if self.codec else {}
        layout |= {key: list(v) for key, v in layout.items() if isinstance(v, tuple)}
        return {key: "custom" if isinstance(v, Preamble) else v for key, v in layout.items()}

    def settings(self) -> dict[str, Any]:
        """The arguments that give this frame, but for its code and those that do not apply."""
        keys = [*self.layout(), *_CONTENTS]
        values = {"name": self.name or None} | {key: getattr(self, key) for key in keys}
        idle = ["code"] + ["preamble_s", "gap_s", "postamble"] * (not self.has_preamble)
        idle += ["payload_bytes"] * (self.payload is not None)
        idle += ["preamble_s"] * isinstance(self.preamble, Preamble)
        idle += ["postamble_s"] * isinstance(self.postamble_waveform, Preamble)
        return {key: v for key, v in values.items() if v is not None and key not in idle}

    @cached_property
    def digest(self) -> str:
        """A hash of layout, preamble and sent symbols. Frames with the same one are equal."""
        layout = {key: value for key, value in self.layout().items() if key not in SHORTHANDS}
        digest = hashlib.sha256(repr(layout).encode() + self.sent.tobytes())
        for kind in (self.preamble, self.postamble_waveform, self.waveform):
            if isinstance(kind, Preamble):
                digest.update(kind.samples.view(float).astype("<f8").tobytes())
                digest.update(b"" if kind.center_hz is None else repr(kind.center_hz).encode())
        if self.codec is not None:
            digest.update(self.codec.digest())
        digest.update(self.spelling.identity(self))
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frame) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __getstate__(self) -> dict[str, Any]:
        """Workers are sent the settings, not the arrays that follow from them."""
        derived = {name for name, item in vars(Frame).items() if isinstance(item, cached_property)}
        return {k: v for k, v in vars(self).items() if k not in derived or k == "digest"}


def checked_frame(frame: Any) -> Frame:
    """A public function's argument ``frame``, if it is one."""
    return instance("frame", frame, Frame, ", such as load_frame returns")
