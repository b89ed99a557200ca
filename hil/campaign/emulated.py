"""Emulated instruments, with a campaign's channel between them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tankbench.datasets.channels import Propagated
from tankbench.instruments.emulator import EmulatedBench, Faults
from tankbench.instruments.errors import RefusedError
from tankbench.processing.errors import ConfigError

from . import wiring
from .plan import Point
from .settings import Bench, emulated_model


def serve(bench: Bench, seed: int, where: str, **options: Any) -> EmulatedBench:
    """The models that ``bench`` names, ready to be entered."""
    flaws = bench.emulator
    named = {"generator": bench.generator, "digitizer": bench.digitizer}
    models: dict[str, Any] = {
        role: m for role, name in named.items() if (m := emulated_model(name))
    }
    try:
        return EmulatedBench(
            **models,
            transport=flaws.transport,
            load_ohms=bench.load,
            clock_offset_ppm=flaws.clock_offset_ppm,
            realtime=flaws.realtime,
            faults=Faults(flaws.stall, flaws.drop, flaws.short_block, flaws.missed_trigger),
            seed=seed,
            **options,
        )
    except RefusedError as error:
        raise ConfigError(f"{where}: {error}") from None


class Water:
    """An emulated bench's channel for one point. ``rng`` gives each shot its random numbers.

    ``heard`` is the last shot's truth.
    """

    def __init__(self, bench: Bench, point: Point, rng: Callable[[], np.random.Generator]) -> None:
        self._point, self._rng = point, rng
        self._inputs: Sequence[int] = wiring.inputs(bench, point)
        self._noise_v = bench.emulator.noise_v
        self.heard: Propagated | None = None

    def __call__(self, volts: NDArray[Any], sample_rate_hz: float) -> NDArray[np.float32]:
        channel, rng = self._point.channel, self._rng()
        assert channel is not None
        self.heard = channel.apply(volts, sample_rate_hz, self._point.frame, rng, 0.0, volts.size)
        # The input's own noise is drawn here, so that it too is the same after a resume.
        noise = rng.standard_normal(self.heard.samples.shape, np.float32)
        wired = np.zeros((volts.size, max(self._inputs)), np.float32)
        wired[:, [n - 1 for n in self._inputs]] = self.heard.samples + self._noise_v * noise
        return wired
