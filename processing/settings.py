"""The receiver's settings."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from . import checks
from .dsp.source import MAX_CHANNELS
from .errors import ConfigError
from .waveform.frame import Frame

# A, L, the step and the gradient's limit. The last two are, for each method, the pair from one
# common grid that lost the fewest frames under motion.
_DEFAULTS = {
    "single": (1, 0, 0.0, 0.0),
    "pfft": (3, 0, 0.05, 30.0),
    "ffft": (1, 1, 0.03, 100.0),
    "psfft": (3, 1, 0.1, 30.0),
}
PAPER_METHODS = tuple(_DEFAULTS)
BUILT_IN_METHODS = (*PAPER_METHODS, "auto")


@dataclass(frozen=True)
class Combiner:
    """One of the paper's demodulators. A field left at None takes the method's own default.

    ``intervals`` is the paper's A, ``shifts`` its L and ``offset_hz`` its fe. Weights are updated
    by ``step`` times the scaled gradient while |e| < ``max_error`` and |g|² < ``max_gradient``.
    """

    intervals: int | None = None
    shifts: int | None = None
    offset_hz: float | None = None
    step: float | None = None
    max_error: float | None = None
    max_gradient: float | None = None

    def __post_init__(self) -> None:
        limits: list[tuple[str, Callable[..., float], int, int]] = [
            ("intervals", checks.integer, 1, 16),
            ("shifts", checks.integer, 0, 4),
            ("offset_hz", checks.number, 0, 10**6),
            ("step", checks.number, 0, 10),
            ("max_error", checks.number, 0, 10**12),
            ("max_gradient", checks.number, 0, 10**12),
        ]
        for name, check, low, high in limits:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(name, getattr(self, name), low, high))

    def changes(self) -> dict[str, float]:
        """The fields that are set."""
        return {key: value for key, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class Settings:
    """How frames are found and demodulated.

    ``methods``: the demodulators to run. ``doppler``: "auto" removes the measured time scale
    before them, "off" leaves it in. ``hydrophones``: which to combine, counting from 1; None for
    all. ``max_doppler``: the largest scale searched for. ``residual_doppler``: the largest scale
    that PS-FFT's shifts should cover. ``threshold``: how far a preamble's correlation power must
    stand above that of noise. ``pfft``, ``ffft``, ``psfft``: changes to each method's defaults.
    """

    methods: tuple[str, ...] = BUILT_IN_METHODS
    doppler: str = "auto"
    hydrophones: tuple[int, ...] | None = None
    max_doppler: float = 1e-2
    residual_doppler: float = 3e-4
    threshold: float = 26.0
    pfft: Combiner = field(default_factory=Combiner)
    ffft: Combiner = field(default_factory=Combiner)
    psfft: Combiner = field(default_factory=Combiner)

    def __post_init__(self) -> None:
        methods = self.methods.split(",") if isinstance(self.methods, str) else self.methods
        names = tuple(dict.fromkeys(name.strip() for name in methods if name.strip()))
        if not names:
            raise ConfigError("methods is empty; name at least one, such as 'psfft'.")
        object.__setattr__(self, "methods", names)
        checks.choice("doppler", self.doppler, ["auto", "off"])
        checks.number("max_doppler", self.max_doppler, 0, 0.03)
        checks.number("residual_doppler", self.residual_doppler, 0, 0.01, above=True)
        checks.number("threshold", self.threshold, 10, 1e4)
        if self.hydrophones is not None:
            chosen = {checks.integer("a hydrophone", h, 1, MAX_CHANNELS) for h in self.hydrophones}
            if not chosen:
                raise ConfigError("hydrophones is empty; name at least one, counting from 1.")
            object.__setattr__(self, "hydrophones", tuple(sorted(chosen)))

    def parameters(self, method: str, frame: Frame) -> dict[str, Any]:
        """Every ``Combiner`` field of one of the paper's methods: as set, or to suit the frame."""
        intervals, shifts, step, max_gradient = _DEFAULTS[method]
        widest_hz = 2 * self.residual_doppler * frame.center_hz
        defaults = {
            "intervals": intervals,
            "shifts": shifts,
            "offset_hz": widest_hz if method == "psfft" else frame.spacing_hz,
            "step": step,
            # Half the distance between points: a larger error may well be a wrong decision.
            "max_error": math.sin(math.pi / frame.psk_order),
            "max_gradient": max_gradient,
        }
        return defaults | ({} if method == "single" else getattr(self, method).changes())
