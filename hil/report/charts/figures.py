"""Charts as PNG or PDF files for a paper, through Matplotlib."""

import re
import textwrap
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tankbench.datasets.atomic import replacing

from .chart import ALARM, GRID, MARK, Chart, Series, Style
from .scales import fit

_SETTINGS: Any = {
    "text.parse_math": False,  # a $ in a name is a dollar
    "text.usetex": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "font.size": 8,
    "axes.axisbelow": True,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
}


def _look(style: Style, joined: bool = True, marked: bool = True) -> dict[str, Any]:
    line = (0, style.pattern) if style.pattern else "-"
    return {
        "color": style.colour,
        "linestyle": line if joined and style.shape not in "v|" else "none",
        "marker": style.shape if marked else "none",
        "markerfacecolor": "white" if style.shape == "v" else style.colour,
    }


def _series(axes: Axes, one: Series) -> None:
    bound = np.zeros(len(one.x), bool) if one.bound is None else one.bound
    if one.interval:
        axes.vlines(one.x, *one.interval, color=one.style.colour, alpha=0.45, linewidth=1)
    axes.plot(one.x, one.y, markevery=~bound, **_look(one.style, one.joined, one.marked))
    if one.marked:
        axes.plot(one.x[bound], one.y[bound], **_look(Style(one.style.colour, "v")))
    else:
        known = np.pad(np.isfinite(one.y), 1)
        alone = known[1:-1] & ~known[:-2] & ~known[2:]
        axes.plot(one.x[alone], one.y[alone], ".", color=one.style.colour, markersize=2)


def figure(chart: Chart) -> Figure:
    """The chart at the width of a journal's column."""
    drawn = Figure(figsize=(3.5, 3.2 if chart.small else 2.9), layout="constrained")
    axes: Any = drawn.add_subplot()
    x, y = fit(chart)
    if picture := chart.picture:
        image = axes.imshow(
            picture.values.astype(float),
            cmap=ListedColormap(picture.colours() / 255),
            vmin=picture.low,
            vmax=picture.high,
            extent=(*(x.limits or ()), *(y.limits or ())),
            origin="lower",
            aspect="auto",
            interpolation="nearest",
        )
        drawn.colorbar(image, label=picture.unit)
    else:
        axes.grid(color=GRID)
    above = axes.get_xaxis_transform()
    for span in chart.spans:
        paint = {"fill": False, "color": "white"} if picture else {"color": MARK, "alpha": 0.12}
        axes.axvspan(span.start, span.stop, linewidth=0.6, **paint)
        middle = (span.start + span.stop) / 2
        axes.text(middle, 1.01, span.label, transform=above, ha="center", va="bottom", size=6)
    for one in chart.series:
        _series(axes, one)
    for cloud in chart.clouds:
        axes.set_aspect("equal")
        axes.plot(cloud.x, cloud.y, ".", color=cloud.colour, markersize=1.5, alpha=0.6)
    for level, label in chart.rules:
        axes.axhline(level, color=ALARM, linestyle="--", linewidth=0.8)
        beside = axes.get_yaxis_transform()
        axes.text(0.99, level, label, transform=beside, ha="right", va="bottom", color=ALARM)
    axes.plot(chart.missed, [0.98] * len(chart.missed), "|", color=ALARM, transform=above)
    for name, axis in [("x", x), ("y", y)]:
        axes.set(**{f"{name}scale": "log" if axis.log else "linear", f"{name}label": axis.label})
        ticks = axis.ticks or []
        getattr(axes, f"set_{name}ticks")([at for at, _ in ticks], [label for _, label in ticks])
        getattr(axes, f"set_{name}lim")(axis.limits)
    axes.minorticks_off()
    # Matplotlib's own wrapping reads a $ as mathematics, whatever the settings say.
    axes.set_title(textwrap.fill(chart.title, 48), size=8, pad=12 if chart.spans else 5)
    if legend := chart.legend():
        handles = [Line2D([], [], **_look(style)) for _, style in legend]
        labels = [label for label, _ in legend]
        drawn.legend(
            handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=6.5
        )
    return drawn


def save_plots(charts: Iterable[Chart], folder: Path, suffixes: Iterable[str]) -> list[Path]:
    """Write each chart in each format, under a name that any file system takes."""
    folder.mkdir(parents=True, exist_ok=True)
    paths, taken = [], set()
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for chart in charts:
            base = stem = re.sub(r"[^a-z0-9_]+", "-", chart.name.lower()).strip("-")[:100]
            copies = 1
            while stem in taken:
                stem = f"{base}-{(copies := copies + 1)}"
            taken.add(stem)
            drawn = figure(chart)
            for suffix in suffixes:
                paths.append(folder / f"{stem}.{suffix}")
                with replacing(paths[-1]) as temporary:
                    drawn.savefig(temporary, format=suffix, dpi=300)
    return paths
