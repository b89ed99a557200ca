"""A rectangular tank: image sources for the early echoes, and a diffuse tail after them."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from tankbench.processing import checks
from tankbench.processing.errors import ConfigError

from ..arrivals import Arrivals, respond
from ..medium import ModelledWater, Response
from ..stage import MAX_SPREAD_S, Sent, ranged

# Images multiply with the cube of time; past this many they merge into noise anyway.
IMAGES = 20_000
_TAIL_ECHOES_PER_S = 100_000
MAX_ECHOES = 5_000_000
# Off the tank's planes of symmetry, where echoes would coincide.
_PROJECTOR, _HYDROPHONE = (0.31, 0.43, 0.47), (0.58, 0.54, 0.56)


@dataclass(frozen=True)
class Tank(ModelledWater):
    """Positions are [along, across, down] in metres from a top corner of the water.

    An image at distance d has the gain 1 m / d times its reflection coefficients.
    Further hydrophones stand ``spacing_m`` apart across the tank.
    """

    size_m: tuple[float, ...] = (4.0, 3.0, 2.0)
    projector_m: tuple[float, ...] = ()
    hydrophone_m: tuple[float, ...] = ()
    walls: Literal["hard", "soft"] = "hard"
    wall_loss_db: float = ranged(6.0, 1e-3, 200)
    floor_loss_db: float | None = ranged(None, 0, 200)
    surface_loss_db: float = ranged(0.0, 0, 200)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("size_m", "projector_m", "hydrophone_m"):
            values = getattr(self, name)
            if len(values) != 3 and (values or name == "size_m"):
                raise ConfigError(
                    f"{name} is {list(values)}; give [along, across, down] in metres."
                )
        for side_m in self.size_m:
            checks.number("a side of size_m", side_m, 0.1, 500)
        for name, place_m in [
            ("projector_m", self._source_m),
            ("hydrophone_m", self._places_m[0]),
            ("the last hydrophone, by spacing_m,", self._places_m[-1]),
        ]:
            if not ((place_m > 0) & (place_m < self.size_m)).all():
                raise ConfigError(
                    f"{name} is at {place_m.round(3).tolist()}, not inside the water of size_m "
                    f"{list(self.size_m)}; move it."
                )
        if self._direct_m.min() < 0.01:
            raise ConfigError("a hydrophone is within 1 cm of projector_m; move them apart.")
        if self.spread_s > MAX_SPREAD_S:
            raise ConfigError(
                f"this tank rings for more than {MAX_SPREAD_S:g} s, the limit; raise wall_loss_db "
                "or floor_loss_db."
            )
        images = 4 / 3 * np.pi * self._exact_m**3 / math.prod(self.size_m)
        if self.hydrophones * (images + self.spread_s * _TAIL_ECHOES_PER_S) > MAX_ECHOES:
            raise ConfigError(
                f"this tank has more than {MAX_ECHOES} echoes in all; use fewer hydrophones, raise "
                "wall_loss_db, or bring hydrophone_m nearer to projector_m."
            )

    @property
    def _source_m(self) -> NDArray[np.float64]:
        return np.array(self.projector_m or np.multiply(_PROJECTOR, self.size_m))

    @property
    def _places_m(self) -> NDArray[np.float64]:
        first_m = np.array(self.hydrophone_m or np.multiply(_HYDROPHONE, self.size_m))
        return first_m + np.outer(np.arange(self.hydrophones), [0, self.spacing_m, 0])

    @property
    def _direct_m(self) -> NDArray[np.float64]:
        return np.linalg.norm(self._places_m - self._source_m, axis=1)

    @property
    def _reflections(self) -> NDArray[np.float64]:
        """[axis, 2] the coefficient of the boundary at 0 and of the one opposite."""
        floor_db = self.wall_loss_db if self.floor_loss_db is None else self.floor_loss_db
        losses_db = np.array([[self.wall_loss_db] * 2] * 2 + [[self.surface_loss_db, floor_db]])
        reflections = (1 if self.walls == "hard" else -1) * 10 ** (-losses_db / 20)
        reflections[2, 0] = -abs(reflections[2, 0])
        return reflections

    @cached_property
    def _decay(self) -> tuple[NDArray[np.float64], ...]:
        """Times since sending; the power that the walls leave then; and the energy still to come.

        Sound loses power at a rate that depends on its direction, so both are means over those.
        """
        steps = np.arange(48) + 0.5
        down, azimuth = np.meshgrid(steps / 48, steps / 96 * np.pi)
        level = np.sqrt(1 - down**2)
        along, across = level * np.cos(azimuth), level * np.sin(azimuth)
        directions = np.stack([along, across, down], -1).reshape(-1, 3)
        per_metre = -np.log(np.abs(self._reflections)).sum(axis=1) / self.size_m
        rates_hz = self.sound_speed_m_s * directions @ per_metre
        times_s = np.append(0, np.geomspace(0.1 / rates_hz.max(), 25 / rates_hz.min(), 160))
        left = np.exp(-np.outer(times_s, rates_hz))
        return times_s, left.mean(axis=1), left @ (1 / rates_hz)

    @property
    def _reverberation_s(self) -> float:
        """When the energy still to come has fallen by 60 dB."""
        times_s, _, remaining = self._decay
        return float(np.interp(60, -10 * np.log10(remaining / remaining[0]), times_s))

    @property
    def spread_s(self) -> float:
        # The first echoes come at the walls' distances, however quickly later ones die.
        return max(self._reverberation_s, 2 * math.hypot(*self.size_m) / self.sound_speed_m_s)

    @property
    def _end_m(self) -> float:
        return float(self._direct_m.min()) + self.spread_s * self.sound_speed_m_s

    @property
    def _exact_m(self) -> float:
        """The distance out to which each image is counted."""
        radius_m = (IMAGES * math.prod(self.size_m) * 3 / (4 * np.pi)) ** (1 / 3)
        return min(max(radius_m, 1.5 * float(self._direct_m.max())), self._end_m)

    def _images(
        self, place_m: NDArray[np.float64], reach_m: float
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The distances within ``reach_m``, and the products of reflection coefficients."""
        squares, products = np.zeros(1), np.ones(1)
        for axis in np.argsort(self.size_m)[::-1]:
            side_m, source_m = self.size_m[axis], self._source_m[axis]
            near, far = self._reflections[axis]
            cells = np.arange(-math.ceil(reach_m / side_m) - 1, math.ceil(reach_m / side_m) + 2)
            images_m = cells * side_m + np.where(cells % 2, side_m - source_m, source_m)
            factors = near ** np.abs(cells // 2) * far ** np.abs((cells + 1) // 2)
            squares = np.add.outer(squares, (images_m - place_m[axis]) ** 2)
            within = squares <= reach_m**2
            squares, products = squares[within], np.outer(products, factors)[within]
        return np.sqrt(squares), products

    def echoes(self, hydrophone: int) -> Arrivals:
        """Every echo at one hydrophone."""
        volume_m3, direct_m = math.prod(self.size_m), self._direct_m
        exact_m, end_m = self._exact_m, self._end_m
        distances_m, products = self._images(self._places_m[hydrophone], exact_m)
        gains = products / distances_m

        # Nothing moves in a tank, so every shot must meet the same tail: its seed is fixed.
        rng = np.random.default_rng(hydrophone)
        count = round((end_m - exact_m) / self.sound_speed_m_s * _TAIL_ECHOES_PER_S)
        tail_m = np.sort(rng.uniform(exact_m, end_m, count))
        times_s, power, _ = self._decay
        left = np.exp(np.interp(tail_m / self.sound_speed_m_s, times_s, np.log(power)))
        # A shell at distance d holds 4πd²/V images a metre, each of power 1/d².
        per_s = 4 * np.pi * self.sound_speed_m_s / volume_m3 * left
        tail = rng.choice([-1.0, 1.0], count) * np.sqrt(per_s / _TAIL_ECHOES_PER_S)
        delays_s = (np.concatenate([distances_m, tail_m]) - direct_m.min()) / self.sound_speed_m_s
        return Arrivals(delays_s.clip(0), np.concatenate([gains, tail]))

    def respond(self, sent: Sent, rng: np.random.Generator) -> Response:
        arrivals, frame = _echoes(self), sent.frame
        power, delays_s = arrivals[0].gains ** 2, arrivals[0].delays_s
        late = power[delays_s > delays_s.min() + frame.guard_s].sum() / power.sum()
        return respond(
            sent, arrivals, reverberation_s=self._reverberation_s, energy_past_guard=float(late)
        )


@lru_cache(maxsize=2)
def _echoes(tank: Tank) -> list[Arrivals]:
    return [tank.echoes(n) for n in range(tank.hydrophones)]
