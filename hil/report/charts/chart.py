"""A plot described as data. Every plot in the product is a `Chart`.

`svg` draws one into the report's page, and `figures` draws the same one through Matplotlib.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tankbench.processing.settings import BUILT_IN_METHODS

from ...results.tables import rows

Floats = NDArray[np.float64]

INK, MUTED, GRID, ALARM, ACCENT = "#1c2733", "#5b6876", "#e6eaee", "#c62828", "#2a7fb8"

# Lightness runs one way, so that it reads in grey too.
LEVEL_PALETTE = ("#0b1026", "#1d3a6e", "#1f7a8c", "#5fc08b", "#f6f3a1")
# Colours stay apart for colour-blind readers (after Okabe and Ito), and shapes do in print.
_COLOURS = ["#7b8794", "#e69f00", "#b55fa0", "#0072b2", "#009e73", "#d55e00", "#4bb0e6", "#6b4f1d"]
_SHAPES = "Ps^oDXso"


@dataclass(frozen=True)
class Style:
    """``shape`` is a Matplotlib marker. ``dash`` numbers the line's pattern: one for each run."""

    colour: str = INK
    shape: str = "o"
    dash: int = 0

    @property
    def pattern(self) -> tuple[float, ...]:
        """Lengths on and off, in line widths."""
        return [(), (4, 2.5), (1, 2), (6, 2, 1, 2), (9, 3)][self.dash % 5]


def numbered_style(number: int) -> Style:
    """The look of the ``number``-th of several curves that are not methods, counting from 0."""
    place = (number + 3) % len(_COLOURS)  # blue first
    return Style(_COLOURS[place], _SHAPES[place], number // len(_COLOURS))


def styles(methods: list[str]) -> dict[str, Style]:
    """Our methods look the same in every report; a user's take the looks that remain."""
    own = [name for name in methods if name not in BUILT_IN_METHODS]
    spare = [*range(len(BUILT_IN_METHODS), len(_COLOURS))]
    spare += [i for i, name in enumerate(BUILT_IN_METHODS) if name not in methods]
    places = {name: spare[i % len(spare)] for i, name in enumerate(own)}
    places |= {name: i for i, name in enumerate(BUILT_IN_METHODS)}
    return {name: Style(_COLOURS[places[name]], _SHAPES[places[name]]) for name in methods}


@dataclass(frozen=True)
class Axis:
    """Limits and ticks follow the data unless they are given. ``least_span`` keeps noise flat."""

    label: str
    log: bool = False
    limits: tuple[float, float] | None = None
    ticks: list[tuple[float, str]] | None = None
    least_span: float = 0.0


@dataclass(frozen=True)
class Series:
    """Points with optional error bars. Where ``bound`` is set, y is only an upper bound."""

    label: str
    style: Style
    x: Floats
    y: Floats
    interval: tuple[Floats, Floats] | None = None
    bound: NDArray[np.bool_] | None = None
    joined: bool = True
    marked: bool = True
    tips: list[str] | None = None


def column_series(label: str, style: Style, x: Floats, table: pd.DataFrame, column: str) -> Series:
    """A column against ``x``, which has a value for each row of ``table``.

    An error rate has its interval in the columns COLUMN_low and COLUMN_high. A rate of 0, which no
    log axis holds, is shown at the interval's upper end.
    """
    y, low, high = (rows.numbers(table, column + end) for end in ("", "_low", "_high"))
    if f"{column}_high" not in table:
        return Series(label, style, x, y)
    bound = y == 0
    interval = (np.where(bound, np.nan, low), high)
    return Series(label, style, x, np.where(bound, high, y), interval, bound)


@dataclass(frozen=True)
class Cloud:
    """Many dots, small unless ``large``."""

    x: Floats
    y: Floats
    colour: str
    large: bool = False


@dataclass(frozen=True)
class Picture:
    """``values`` [rows from the bottom, columns] in dB fill the axes, coloured low to high."""

    values: NDArray[Any]
    palette: tuple[str, ...]  # evenly spaced colours
    low: float
    high: float
    quantity: str

    def colours(self) -> NDArray[np.uint8]:
        """[64, 3] the palette as RGB."""
        anchors = np.array([list(bytes.fromhex(code[1:])) for code in self.palette])
        at = np.linspace(0, len(anchors) - 1, 64)
        steps = np.arange(len(anchors))
        return np.stack([np.interp(at, steps, part) for part in anchors.T], 1).astype(np.uint8)


class Span(NamedTuple):
    """A stretch of the x axis, named above the plot."""

    start: float
    stop: float
    label: str


@dataclass(frozen=True)
class Chart:
    """``name`` is the stem of its file. ``rules`` are labelled levels of y, such as a limit.

    ``missed`` are the x at which frames were lost. A ``small`` chart is one of a row of squares,
    and a ``low`` one needs little height. ``column`` is the table's that it shows, if any one.
    """

    name: str
    title: str
    x: Axis
    y: Axis
    series: list[Series] = field(default_factory=list)
    clouds: list[Cloud] = field(default_factory=list)
    picture: Picture | None = None
    spans: list[Span] = field(default_factory=list)
    rules: list[tuple[float, str]] = field(default_factory=list)
    missed: list[float] = field(default_factory=list)
    small: bool = False
    low: bool = False
    note: str = ""
    column: str = ""

    def legend(self) -> list[tuple[str, Style]]:
        """What each look means, the markers for no errors and for missed frames included."""
        entries = [
            (one.label, one.style if one.marked else replace(one.style, shape=""))
            for one in self.series
            if one.label
        ]
        if any(one.marked and one.bound is not None and one.bound.any() for one in self.series):
            entries.append(("No errors: upper bound", Style(MUTED, "v")))
        return entries + [("Frames missed", Style(ALARM, "|"))] * bool(self.missed)
