"""Small SVG charts. The data stretches with the page, while text and lines keep their size."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from itertools import pairwise

import numpy as np

from kf_node.arrays import Matrix
from kf_node.offline.report.thinning import Curve

_SIZE = 1000  # of the drawing's own grid, both ways
TWO_SIGMA = "2\N{GREEK SMALL LETTER SIGMA}"
_GAP = 8  # times the usual step: a line breaks at anything longer


def number(value: float, digits: int = 3) -> str:
    """Return a number for reading, in plain digits where they are short."""
    rounded = float(f"{value:.{digits}g}") + 0.0
    plain = 1e-4 <= abs(rounded) < 1e7 or not rounded
    text = np.format_float_positional(rounded, trim="-") if plain else f"{rounded:.{digits}g}"
    return text.replace("-", "\N{MINUS SIGN}")


@dataclass(frozen=True)
class Axis:
    """A range of values."""

    low: float
    high: float
    is_log: bool = False

    @staticmethod
    def around(*values: Matrix | float) -> Axis:
        """Return a range that holds these values, with a margin."""
        joined = np.hstack(values)
        low, high = (float(joined.min()), float(joined.max())) if len(joined) else (0.0, 0.0)
        margin = max(0.06 * (high - low), 1e-7 * abs(high)) or 1.0
        return Axis(low - margin * (low != 0 or high == 0), high + margin)

    def share(self, values: Matrix | float) -> Matrix:
        """Return how far along the axis some values lie, from 0 to 1."""
        if self.is_log:
            return np.asarray(
                np.log(np.maximum(values, 1e-300) / self.low) / math.log(self.high / self.low)
            )
        return np.asarray(np.subtract(values, self.low) / (self.high - self.low))

    def ticks(self, most: float) -> list[float]:
        """Return round values within the range."""
        if self.is_log:
            first, last = math.ceil(math.log10(self.low)), math.floor(math.log10(self.high))
            return [10.0**power for power in range(first, last + 1)][
                :: int((last - first) / most) + 1
            ]
        least = (self.high - self.low) / most
        decade = 10.0 ** math.floor(math.log10(least))
        step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= least)
        return [i * step for i in range(math.ceil(self.low / step), int(self.high // step) + 1)]


class Chart:
    """Collects marks, each with a class of the style sheet. What is outside goes at the edge."""

    def __init__(self, x: Axis, y: Axis, x_unit: str = "", x_scale: float = 1.0) -> None:
        self.x, self.y = x, y
        self._x_unit, self._x_scale = x_unit, x_scale
        self._marks: list[str] = []

    @staticmethod
    def over_time(end: float, y: Axis) -> Chart:
        """Return a chart whose x axis runs from 0 to `end` seconds."""
        unit, scale = ("h", 3600) if end > 4 * 3600 else ("min", 60) if end > 400 else ("s", 1)
        return Chart(Axis(0.0, max(end, 1e-3)), y, unit, scale)

    def _points(self, xs: Matrix, ys: Matrix) -> list[str]:
        shares = np.column_stack([self.x.share(xs), 1 - self.y.share(ys)])
        return [f"{x:g} {y:g}" for x, y in (_SIZE * shares.clip(0, 1)).round().tolist()]

    def _path(self, style: str, pieces: Iterable[str]) -> None:
        if data := "".join(pieces):
            self._marks.append(f'<path class="{style}" d="{data}"/>')

    def lines(self, style: str, lines: Iterable[tuple[Matrix, Matrix]]) -> None:
        """Draw lines, each given as its xs and its ys."""
        self._path(style, (f"M{' '.join(self._points(*line))}h0" for line in lines if len(line[0])))

    def dots(self, style: str, xs: Matrix, ys: Matrix) -> None:
        """Draw a round dot at each point."""
        self._path(f"dots {style}", (f"M{p}h0" for p in dict.fromkeys(self._points(xs, ys))))

    def strokes(self, style: str, xs: Matrix, lows: Matrix, highs: Matrix) -> None:
        """Draw an upright stroke at each x."""
        ends = zip(self._points(xs, lows), self._points(xs, highs), strict=True)
        self._path(style, (f"M{low} {high}" for low, high in ends))

    def level(self, value: float) -> None:
        """Draw a dashed line to compare with."""
        self.lines("guide", [(np.array([self.x.low, self.x.high]), np.full(2, value))])

    def curve(self, style: str, curve: Curve) -> None:
        """Draw a line that reaches every bucket's extremes, in the order of its trend."""
        rises = np.diff(curve.mean, append=curve.mean[-1:]) >= 0
        extremes = np.column_stack([curve.least, curve.most])
        ends = np.where(rises[:, None], extremes, extremes[:, ::-1])
        self.lines(style, ((curve.times[r].repeat(2), ends[r].ravel()) for r in _runs(curve.times)))

    def band(self, times: Matrix, lows: Matrix, highs: Matrix) -> None:
        """Shade between two lines."""
        outlines = (
            (np.hstack([times[r], times[r][::-1]]), np.hstack([lows[r], highs[r][::-1]]))
            for r in _runs(times)
        )
        self.lines("band", outlines)

    def svg(self, label: str, ticks: tuple[float, float] = (6, 5)) -> str:
        """Return the chart with its axes. `label` is what a screen reader says."""
        parts, scale = [], self._x_scale
        x_ticks = Axis(self.x.low / scale, self.x.high / scale).ticks(ticks[0])
        for value in x_ticks:
            at = f"{float(self.x.share(value * scale)):.1%}"
            unit = f" {self._x_unit}" if value == x_ticks[-1] else ""
            parts.append(f'<line x1="{at}" x2="{at}" y2="100%"/>')
            parts.append(
                f'<text class="x" x="{at}" y="100%" dy="15">{number(value, 9)}{unit}</text>'
            )
        for value in self.y.ticks(ticks[1]):
            at = f"{1 - float(self.y.share(value)):.1%}"
            parts.append(f'<line y1="{at}" y2="{at}" x2="100%"/>')
            parts.append(f'<text class="y" x="-6" y="{at}" dy="4">{number(value, 9)}</text>')
        return (
            f'<svg class="chart" role="img" aria-label="{escape(label)}">{"".join(parts)}'
            f'<svg viewBox="0 0 {_SIZE} {_SIZE}" preserveAspectRatio="none">'
            f"{''.join(self._marks)}</svg></svg>"
        )

    def figure(self, title: str, subtitle: str, remark: str) -> str:
        """Return the chart under a caption."""
        return (
            f"<figure><figcaption><span><b>{escape(title)}</b> {escape(subtitle)}</span>"
            f'<span>{escape(remark)}</span></figcaption><div class="plot">{self.svg(title)}</div>'
            "</figure>"
        )


def _runs(times: Matrix) -> list[slice]:
    """Return the stretches between gaps."""
    steps = np.diff(times)
    longest = max(_GAP * float(np.median(steps)), float(times[-1]) / 100) if len(steps) else 0.0
    edges = [0, *(np.flatnonzero(steps > longest) + 1).tolist(), len(times)]
    return [slice(start, end) for start, end in pairwise(edges)]


def legend(*keys: tuple[str, str]) -> str:
    """Return a legend, from each mark's class and its meaning."""
    items = (f'<li><i class="{style}"></i>{escape(text)}</li>' for style, text in keys)
    return f'<ul class="legend">{"".join(items)}</ul>'
