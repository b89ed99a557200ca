"""The plots of one frame, from its stored portrait."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...results import wording
from ...results.assessment import Assessment
from ...results.diagnostics.faults import shift_range
from ...results.snapshots.examples import rows_of
from ...results.snapshots.snapshot import Portrait
from ...results.tables import rows
from ..charts.chart import ALARM, MARK, Axis, Chart, Cloud, Picture, Series, Span, Style
from ..charts.scales import round_ticks

_MOST_METHODS = 12
_FLOOR_DB = -50.0


@dataclass(frozen=True)
class Anatomy:
    """One frame's section: ``signal`` has charts of the whole frame, the rest one a method."""

    title: str
    facts: list[tuple[str, str]]
    signal: list[Chart]
    constellations: list[Chart]
    error_maps: list[Chart]
    known: bool

    def charts(self) -> list[Chart]:
        """All of them."""
        return self.signal + self.constellations + self.error_maps


def _spectrogram(portrait: Portrait, stem: str) -> Chart:
    start_s, stop_s, low_hz, high_hz = portrait.facts["extent"]
    levels_db = portrait.arrays["spectrogram_db"].astype(float)
    floor_db = float(np.clip(10 * np.floor(np.percentile(levels_db, 10) / 10), -80, -20))
    return Chart(
        f"{stem}-spectrogram",
        f"Spectrogram and detections, hydrophone {portrait.facts['hydrophone']}",
        Axis("time in the recording (s)", limits=(start_s, stop_s)),
        Axis("frequency (kHz)", limits=(low_hz / 1e3, high_hz / 1e3)),
        picture=Picture(levels_db, "level", floor_db, 0, "dB"),
        spans=[Span(a, b, name) for name, (a, b) in portrait.facts["detections_s"].items()],
    )


def _response(portrait: Portrait, stem: str) -> Chart:
    delays_ms, power_db = 1e3 * portrait.arrays["delays_s"], portrait.arrays["profile_db"]
    guard_ms = 1e3 * portrait.facts["layout"]["guard_s"]
    start_ms = 1e3 * portrait.facts["guard_from_s"]
    # Little comes before the main arrival: show that side only as far as it holds a path.
    paths = delays_ms[power_db >= min(max(np.median(power_db) + 12, -30), 0)]
    low = max(min(start_ms, paths.min()) - 0.1 * np.ptp(delays_ms), delays_ms[0])
    shown = delays_ms >= low
    power_db = np.maximum(power_db[shown].astype(float), _FLOOR_DB)
    return Chart(
        f"{stem}-impulse-response",
        "Impulse response",
        Axis("delay from the main arrival (ms)", limits=(low, delays_ms[-1])),
        Axis("power (dB)", limits=(_FLOOR_DB, 3)),
        [Series("", Style(), delays_ms[shown], power_db, marked=False)],
        spans=[Span(start_ms, start_ms + guard_ms, f"guard, {guard_ms:.3g} ms")],
        note="Paths outside the shaded guard leak from block to block.",
    )


def _convergence(portrait: Portrait, stem: str, looks: dict[str, Style]) -> Chart:
    layout, symbols = portrait.facts["layout"], portrait.arrays["learning_symbols"]
    curves = dict(zip(portrait.facts["methods"], portrait.arrays["learning_db"], strict=True))
    limits = (min(3.0, symbols[0]), max(layout["blocks"] * layout["carriers"], 10))
    return Chart(
        f"{stem}-convergence",
        "Convergence",
        Axis("symbols, in the order of detection", log=True, limits=limits),
        Axis("MSE (dB)" if portrait.facts["known"] else "MSE against decisions (dB)", least_span=6),
        [
            Series(wording.printable(name), look, symbols, curves[name].astype(float), marked=False)
            for name, look in looks.items()
        ],
        spans=[Span(limits[0], layout["pilots"], "pilots")] * (layout["pilots"] > limits[0]),
    )


def _motion(portrait: Portrait, stem: str, reach: float) -> list[Chart]:
    blocks, left = portrait.arrays["blocks"] + 1.0, portrait.arrays["residual_doppler"]
    if np.isfinite(left).sum() < min(2, len(left)):
        return []
    return [
        Chart(
            f"{stem}-doppler",
            "Doppler left in each block",
            Axis("block", ticks=round_ticks(1, blocks[-1], 8, whole=True)),
            Axis("Doppler scale"),
            [Series("", Style(), blocks, left)],
            rules=[(reach, "range of PS-FFT's shifts"), (-reach, "")],
            note="Measured against the sent symbols, after any resampling.",
        )
    ]


def _constellation(portrait: Portrait, stem: str, name: str, row: Any) -> Chart:
    index = portrait.facts["methods"].index(name)
    (x, y), wrong = portrait.arrays["symbols"][index], portrait.arrays["wrong"][index]
    inside = np.maximum(np.abs(x), np.abs(y)) < 2
    ticks = [(-1.0, "-1"), (0.0, "0"), (1.0, "1")]
    note = f"{wording.decibels(row['decision_mse_db'])} dB against decisions"
    if row["bits"]:
        errors = wording.counted(row["bit_errors"], "bit error")
        note = f"{wording.decibels(row['mse_db'])} dB, {errors}"
    return Chart(
        f"{stem}-constellation-{name}",
        wording.printable(name),
        Axis("in phase", limits=(-2, 2), ticks=ticks),
        Axis("quadrature", limits=(-2, 2), ticks=ticks),
        clouds=[
            Cloud(x[chosen].astype(float), y[chosen].astype(float), colour)
            for chosen, colour in [(inside & ~wrong, MARK), (inside & wrong, ALARM)]
        ],
        small=True,
        note=note,
    )


def _error_map(portrait: Portrait, stem: str, name: str) -> Chart:
    layout, error_db = portrait.facts["layout"], portrait.arrays["error_db"]
    floor_db = float(np.clip(10 * np.floor(np.percentile(error_db, 5) / 10), -60, -20))
    blocks = layout["blocks"]
    return Chart(
        f"{stem}-errors-{name}",
        wording.printable(name),
        Axis("carrier", limits=(0, layout["carriers"])),
        Axis("block", limits=(0.5, blocks + 0.5), ticks=round_ticks(1, blocks, 4, whole=True)),
        picture=Picture(
            error_db[portrait.facts["methods"].index(name)], "error", floor_db, 5, "dB"
        ),
        small=True,
    )


def _facts(own: pd.DataFrame) -> list[tuple[str, str]]:
    row = rows.records(own)[0]

    def figure(name: str) -> float:
        return float(np.fmax.reduce(rows.numbers(own, name)))

    spread_ms = 1e3 * figure("delay_spread_s")
    facts = {
        "input": wording.printable(row["source"]),
        "frame": f"{row['frame']:.0f}, at {figure('start_s'):.3f} s",
        "point": wording.point(row, rows.point_columns(own)),
        "SNR": f"{wording.decibels(figure('snr_db'))} dB" * bool(np.isfinite(figure("snr_db"))),
        "Doppler": wording.rate(figure("measured_doppler")),
        "delay spread": f"{spread_ms:.3g} ms" * bool(np.isfinite(spread_ms)),
    }
    return [(name, wording.shortened(text, 300)) for name, text in facts.items() if text]


def anatomies(run: Assessment, looks: dict[str, Style], prefix: str = "") -> list[Anatomy]:
    """The typical frame and the worst, as far as they were stored."""
    found = []
    for role, portrait in run.examples.portraits.items():
        stem, own = prefix + role, rows_of(run.table, portrait)
        scores = {row["method"]: row for row in rows.records(own[rows.decoded(own)])}
        names = [name for name in portrait.facts["methods"] if name in scores][:_MOST_METHODS]
        shown = {name: looks[name] for name in names}
        reach = shift_range(run.run, portrait.facts["layout"]["center_hz"])
        chosen_by = wording.printable(portrait.facts["chosen_by"])
        title = f"{'A typical' if role == 'typical' else 'The worst'} frame for {chosen_by}"
        found.append(
            Anatomy(
                title if run.counts.decoded > 1 else "The frame",
                _facts(own),
                [
                    _spectrogram(portrait, stem),
                    _response(portrait, stem),
                    _convergence(portrait, stem, shown),
                    *_motion(portrait, stem, reach),
                ],
                [_constellation(portrait, stem, name, scores[name]) for name in names],
                [_error_map(portrait, stem, name) for name in names],
                portrait.facts["known"],
            )
        )
    return found
