"""Both rates of error of the description check, and its cost.

python benchmarks/consistency.py right [FRAMES] [FIRST_SEED]   # right descriptions in hard water
python benchmarks/consistency.py wrong [FRAMES] [FIRST_SEED]   # slips of random size and sign
"""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from tankbench import Frame, Settings, propagate
from tankbench.processing.consistency import Mismatch, check_description
from tankbench.processing.consistency.payload import other_payload
from tankbench.processing.stages import demodulate, synchronise

Case = tuple[dict[str, Any], np.ndarray, Frame, Settings]
RATE = 32_000
BAND = {"center_hz": 12_000, "bandwidth_hz": 4000, "preamble_s": 0.1, "carriers": 512, "blocks": 4}
COHERENT = {"scheme": "coherent", "pilot_spacing": 4}
FRAMES = {
    "differential": {"pilots": 100},
    "zero-padded": {"pilots": 100, "guard": "zp", "carriers": 256, "blocks": 8},
    "no postamble": {"pilots": 100, "postamble": False},
    "two blocks": {"pilots": 100, "carriers": 1024, "blocks": 2, "psk_order": 8},
    "64 carriers": {"pilots": 20, "carriers": 64, "blocks": 16, "psk_order": 2, "guard_s": 0.004},
    "time-differential": {"scheme": "time-differential", "carriers": 256, "training_blocks": 1},
    "coherent": COHERENT | {"null_edges": 16},
    "16-QAM": COHERENT | {"constellation": "16qam", "guard": "zp", "postamble": False},
}
WATERS = (
    *("low SNR", "long echoes", "acceleration", "waves", "path Doppler", "shallow water", "tank"),
    *("doppler off", "tones", "clipping", "impulses", "dropped samples"),
)


def channel(water: str, frame: Frame, rng: Generator) -> dict[str, Any]:
    """The table of a random channel of one kind."""
    count = rng.integers(2, 9)
    longest_s = 0.04 if water == "long echoes" else 0.55 * frame.guard_s
    table = {
        "delays_s": [0, *np.sort(rng.uniform(0, longest_s, count - 1))],
        "gains": [1, *rng.uniform(0.1, 1, count - 1)],
        "phases_deg": rng.uniform(0, 360, count),
    }
    if water == "shallow water":
        table = {"model": "shallow-water", "depth_m": rng.uniform(10, 60)}
        table |= {"range_m": rng.uniform(200, 2000), "speed_m_s": rng.uniform(-2, 2)}
    elif water == "tank":
        table = {"model": "tank", "wall_loss_db": rng.uniform(1, 8)}
    waves = {"wave_amplitude_m": rng.uniform(0, 1), "wave_period_s": rng.uniform(2.5, 8)}
    return (
        table
        | {"snr_db": rng.uniform(5, 35), "doppler": rng.uniform(-2e-3, 2e-3)}
        | {
            "low SNR": {"snr_db": rng.uniform(-6, 8)},
            "acceleration": {"acceleration_m_s2": rng.uniform(-2, 2)},
            "waves": waves | {"path_wave_amplitudes_m": rng.uniform(0, 0.3, count)},
            "path Doppler": {
                "path_dopplers": rng.uniform(-1, 1, count) * 10 ** rng.uniform(-4.7, -3)
            },
            "clipping": {"clip_level": rng.uniform(0.05, 0.4)},
            "impulses": {"noise": "impulsive", "snr_db": rng.uniform(0, 15)},
        }.get(water, {})
    )


def record(frame: Frame, water: str, rng: Generator) -> np.ndarray:
    samples = propagate(frame, channel(water, frame, rng), RATE, seed=rng).samples[:, 0]
    if water == "tones":
        size = samples.std() * 10 ** rng.uniform(-0.5, 1)
        for hz in rng.uniform(frame.low_hz - 50, frame.high_hz + 50, rng.integers(1, 4)):
            samples = samples + size * np.cos(2 * np.pi * hz / RATE * np.arange(samples.size))
    if water == "dropped samples":
        first = round((0.1 + rng.uniform(*frame.payload_span_s)) * RATE)
        samples = np.delete(samples, np.s_[first : first + 2 ** rng.integers(2, 11)])
    return samples


def checks(samples: np.ndarray, frame: Frame, settings: Settings) -> Iterator[tuple[Any, float]]:
    """The mismatch and the CPU time for each frame that is found."""
    for found in synchronise(samples, RATE, frame, settings):
        if found.reception and abs(found.start_s - 0.1) < 0.05:
            started = time.process_time()
            mismatch = check_description(found.reception, frame, settings)
            # A centre that is a little off is removed, and the note names the key.
            if not mismatch and abs(found.reception.offset_hz) > frame.spacing_hz / 4:
                mismatch = Mismatch("center_hz", None, found.reception.notes[-1])
            seconds = time.process_time() - started
            if not mismatch and (frame.sent[frame.data_mask] >= 0).any():
                soft = demodulate(found.reception, "single", settings)
                mismatch = other_payload(soft, frame)
            yield mismatch, seconds


def right(seed: int) -> Case:
    """A right description, whose payload is unknown one time in three."""
    rng = np.random.default_rng(seed)
    water, name = WATERS[seed % len(WATERS)], str(rng.choice(list(FRAMES)))
    frame = Frame(**BAND | FRAMES[name], seed=seed)
    samples = record(frame, water, rng)
    frame = frame.pilots_only() if rng.random() < 1 / 3 else frame
    settings = Settings(doppler="off" if water == "doppler off" else "auto")
    return {"kind": water, "frame": name}, samples, frame, settings


def resent(frame: Frame, change: Callable[[np.ndarray, Any], np.ndarray]) -> Frame:
    """``frame`` with ``change`` made to the list of its data symbols."""
    if not frame.has_grid:
        symbols = frame.alphabet.nearest(change(frame.symbol_values.ravel(), frame.alphabet))
        return replace(frame, symbols=symbols.reshape(frame.symbol_shape), seed=None)
    grid, data = frame.cells.values.copy(), frame.cells.roles == 2
    grid[data] = change(frame.symbol_values[frame.data_mask], frame.alphabet)
    return replace(frame, grid=grid if frame.scheme == "coherent" else grid.cumprod(0), seed=None)


def gray(values: np.ndarray, alphabet: Any) -> np.ndarray:
    return alphabet.points[alphabet.words[alphabet.nearest(values)]]


def slips(frame: Frame, rng: Generator) -> dict[str, Any]:
    """For each kind of slip, the key that it should be blamed on and the wrong description."""

    def off(key: str, least: float, most: float) -> tuple[str, Callable[[], Frame]]:
        size = rng.choice([-1, 1]) * least * (most / least) ** rng.random()
        return key, lambda: replace(frame, **{key: getattr(frame, key) + size})

    table = "grid" if frame.has_grid else "symbols"
    return {
        "gap, 0.1 to 10 ms": off("gap_s", 1e-4, 0.01) if frame.postamble else None,
        "gap, no postamble, 3 to 25 ms": None if frame.postamble else off("gap_s", 0.003, 0.025),
        "guard, 0.1 to 2 ms": off("guard_s", 1e-4, 0.002),
        "centre, 0.5 to 8 carriers": off("center_hz", frame.spacing_hz / 2, 8 * frame.spacing_hz),
        "bandwidth, 0.2 to 2%": off("bandwidth_hz", 8, 80),
        "cp for zp, or zp for cp": (
            "guard",
            lambda: replace(frame, guard="cp" if frame.guard == "zp" else "zp"),
        ),
        "conjugated": (table, lambda: resent(frame, lambda values, _: values.conj()))
        if frame.psk_order > 2
        else None,
        "Gray labels": (table, lambda: resent(frame, gray))
        if np.any(np.diff(frame.alphabet.words) < 0)
        else None,
        "shifted": (table, lambda: resent(frame, lambda values, _: np.roll(values, 1))),
        "another seed": ("seed", lambda: replace(frame, seed=frame.seed + 1)),
    }


def wrong(seed: int) -> Case:
    """One slip, in 2 to 8 steady paths at 10 to 30 dB; a third of the lengths' have no payload."""
    rng = np.random.default_rng(seed)
    name = rng.choice(list(FRAMES))
    frame = Frame(**BAND | FRAMES[name], seed=seed)
    options = {kind: slip for kind, slip in slips(frame, rng).items() if slip}
    kind = rng.choice(list(options))
    key, described = options[kind][0], options[kind][1]()
    table = channel("steady", frame, rng) | {"snr_db": rng.uniform(10, 30)}
    samples = propagate(frame, table, RATE, seed=rng).samples[:, 0]
    if key not in ("symbols", "grid", "seed") and rng.random() < 1 / 3:
        described = described.pilots_only()
    return {"kind": kind, "frame": name, "key": key}, samples, described, Settings()


def main(mode: str = "right", count: str = "600", first: str = "10000") -> None:
    rows = []
    for seed in range(int(first), int(first) + int(count)):
        row, *case = {"right": right, "wrong": wrong}[mode](seed)
        for mismatch, seconds in checks(*case):
            named = bool(mismatch) and mismatch.key == row.get("key")
            rows.append(row | {"flagged": bool(mismatch), "named": named, "ms": 1e3 * seconds})
            if mismatch and mode == "right":
                print(seed, row, mismatch.note)
    table = pd.DataFrame(rows)
    for column in ("kind", "frame"):
        summary = table.groupby(column).agg(
            frames=("ms", "size"),
            flagged=("flagged", "sum"),
            key_named=("named", "sum"),
            median_ms=("ms", "median"),
        )
        print(summary.round(1).to_string(), end="\n\n")
    print(f"{table.flagged.sum()} of {len(table)} flagged, {table.named.sum()} with the right key")


if __name__ == "__main__":
    main(*sys.argv[1:])
