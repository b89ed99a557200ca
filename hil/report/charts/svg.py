"""Charts as inline SVG.

Matplotlib takes as long to load and draw a report's plots as the rest of a short run takes in all.
These few shapes take milliseconds, and their text scales with the page and can be searched.
"""

import base64
import io
from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
from markupsafe import Markup
from PIL import Image

from .chart import ALARM, Axis, Chart, Floats, Picture, Series, Style
from .scales import fit

# Outlines, from a marker's centre.
_MARKERS = {
    "o": "m-3.4 0a3.4 3.4 0 1 0 6.8 0a3.4 3.4 0 1 0-6.8 0",
    "s": "m-3-3h6v6h-6z",
    "D": "m0-4.2l4.2 4.2-4.2 4.2-4.2-4.2z",
    "^": "m0-4.2l4 7.2h-8z",
    "v": "m0 4.6l4.2-7.4h-8.4z",
    "P": "m-1.2-4h2.4v2.8h2.8v2.4h-2.8v2.8h-2.4v-2.8h-2.8v-2.4h2.8z",
    "X": "m0-1.7l2-2 1.7 1.7-2 2 2 2-1.7 1.7-2-2-2 2-1.7-1.7 2-2-2-2 1.7-1.7z",
    "|": "m-1-4h2v8h-2z",
}
_LETTER = 6.6  # the width of a digit


def _tip(one: Series, i: int) -> str:
    return f"{one.label}{': ' * bool(one.label)}{one.y[i]:.4g}"


def _marker(x: float, y: float, style: Style, tip: str = "") -> str:
    paint = f'fill="{style.colour}"'
    if style.shape == "v":
        paint = f'fill="#fff" stroke="{style.colour}" stroke-width="1.4"'
    title = f"<title>{escape(tip)}</title>" if tip else ""
    return f'<path d="M{x:.1f} {y:.1f}{_MARKERS[style.shape]}" {paint}>{title}</path>'


def _line(path: str, style: Style, width: float) -> str:
    dashes = " ".join(f"{width * length:g}" for length in style.pattern) or "none"
    return (
        f'<path class="line" d="{path}" stroke="{style.colour}" stroke-width="{width}" '
        f'stroke-dasharray="{dashes}"/>'
    )


def _text(x: float, y: float, text: str, kind: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" class="{kind}">{escape(text)}</text>'


def swatch(style: Style) -> Markup:
    """A legend's sample of a style."""
    line = "" if style.shape in ("v", "|") else _line("M1 6H29", style, 1.6)
    width = 30 if line else 12
    marker = _marker(width / 2, 6, style) if style.shape else ""
    return Markup(f'<svg width="{width}" height="12" aria-hidden="true">{line}{marker}</svg>')


def _png(picture: Picture) -> str:
    colours = picture.colours()
    share = (picture.values[::-1].astype(float) - picture.low) / (picture.high - picture.low)
    steps = np.rint(np.clip(np.nan_to_num(share), 0, 1) * (len(colours) - 1))
    image = Image.fromarray(steps.astype(np.uint8))
    image.putpalette(colours.tobytes())
    image.save(data := io.BytesIO(), "PNG")
    return f"data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"


class _Canvas:
    """Places a chart's data within its frame."""

    def __init__(self, chart: Chart, wide: bool) -> None:
        self.chart = chart
        self.x, self.y = fit(chart)
        self.width, self.height = (220, 214) if chart.small else (440, 195 if chart.low else 250)
        if wide:
            self.width, self.height = 500, 250
        widest = max((len(label) for _, label in self.y.ticks or ()), default=0)
        self.left, self.right = 26 + _LETTER * max(widest, 2 if chart.small else 4), self.width - 10
        self.top, self.bottom = 20 if chart.spans else 8, self.height - 40

    @staticmethod
    def _share(axis: Axis, values: Any) -> Floats:
        ends, values = np.array(axis.limits), np.asarray(values, float)
        if axis.log:
            ends, values = np.log(ends), np.log(np.maximum(values, 1e-300))
        return np.asarray(np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1))

    def across(self, values: Any) -> Any:
        return (self.left + self._share(self.x, values) * (self.right - self.left)).tolist()

    def down(self, values: Any) -> Any:
        return (self.bottom - self._share(self.y, values) * (self.bottom - self.top)).tolist()

    def box(self, left: float, right: float) -> str:
        size = f'width="{right - left:.1f}" height="{self.bottom - self.top}"'
        return f'x="{left:.1f}" y="{self.top}" {size}'

    def axes(self) -> Iterator[str]:
        grid = ""
        for tick, label in self.x.ticks or ():
            x, half = self.across(tick), _LETTER * len(label) / 2
            grid += f"M{x:.1f} {self.top}V{self.bottom + 4}"
            yield _text(min(max(x, half), self.width - half), self.bottom + 17, label)
        for tick, label in self.y.ticks or ():
            grid += f"M{self.left - 4:.1f} {self.down(tick):.1f}H{self.right}"
            yield _text(self.left - 7, self.down(tick) + 4, label, "end")
        yield f'<path class="grid" d="{grid}"/>'
        yield _text((self.left + self.right) / 2, self.height - 5, self.x.label, "name")
        upright = _text(-(self.top + self.bottom) / 2, 11, self.y.label, "name")
        yield f'<g transform="rotate(-90)">{upright}</g>'

    def backdrop(self) -> Iterator[str]:
        chart = self.chart
        if chart.picture:
            yield (
                f'<image {self.box(self.left, self.right)} preserveAspectRatio="none" '
                f'class="{"cells" * chart.small}" href="{_png(chart.picture)}"/>'
            )
        for span in chart.spans:
            start, stop = self.across([span.start, span.stop])
            yield f'<rect class="{"found" if chart.picture else "span"}" {self.box(start, stop)}/>'
            half = _LETTER * len(span.label) / 2
            yield _text(
                min((start + stop) / 2, self.width - half), self.top - 6, span.label, "mark"
            )
        yield f'<rect class="frame" {self.box(self.left, self.right)}/>'

    def series(self, one: Series) -> Iterator[str]:
        xs, ys, known = self.across(one.x), self.down(one.y), np.isfinite(one.y)
        shown = np.flatnonzero(known).tolist()
        if one.interval:
            lows, highs = (self.down(end) for end in one.interval)
            sure = [i for i in shown if np.isfinite(lows[i] + highs[i])]
            bars = "".join(f"M{xs[i]:.1f} {lows[i]:.1f}V{highs[i]:.1f}" for i in sure)
            yield f'<path class="bars" d="{bars}" stroke="{one.style.colour}"/>'
        if one.joined:
            # "h0" leaves a dot where a point has no neighbour to be joined to.
            steps = [
                f"L{xs[i]:.1f} {ys[i]:.1f}" if i and known[i - 1] else f"M{xs[i]:.1f} {ys[i]:.1f}h0"
                for i in shown
            ]
            yield _line("".join(steps), one.style, 1.6 if len(shown) < 100 else 1.1)
        hollow = Style(one.style.colour, "v")
        for i in shown if one.marked else ():
            style = hollow if one.bound is not None and one.bound[i] else one.style
            yield _marker(xs[i], ys[i], style, one.tips[i] if one.tips else _tip(one, i))

    def overlay(self) -> Iterator[str]:
        for cloud in self.chart.clouds:
            pairs = zip(self.across(cloud.x), self.down(cloud.y), strict=True)
            dots = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in pairs)
            kind = "cloud large" if cloud.large else "cloud"
            yield f'<path class="{kind}" d="{dots}" stroke="{cloud.colour}"/>'
        for level, label in self.chart.rules:
            y = self.down(level)
            yield f'<path class="rule" d="M{self.left:.1f} {y:.1f}H{self.right}"/>'
            yield _text(self.right - 4, y + (13 if y < self.top + 16 else -4), label, "end limit")
        for x in sorted({round(x) for x in self.across(self.chart.missed)}):
            yield _marker(x, self.top + 4, Style(ALARM, "|"))


def draw(chart: Chart, wide: bool = False) -> Markup:
    """The chart without its title and legend, which the page sets as text that can wrap."""
    canvas = _Canvas(chart, wide)
    parts = [*canvas.axes(), *canvas.backdrop()]
    parts += [part for one in chart.series for part in canvas.series(one)]
    return Markup(
        f'<svg class="plot" viewBox="0 0 {canvas.width} {canvas.height}" role="img" '
        f'aria-label="{escape(chart.title)}">{"".join([*parts, *canvas.overlay()])}</svg>'
    )
