"""The trajectory from above, with covariance ellipses, fixes and the truth."""

from __future__ import annotations

import numpy as np

from kf_node.arrays import Matrix
from kf_node.kalman.chi_square import quantile
from kf_node.offline.report.charts import Axis, Chart, legend, number
from kf_node.offline.report.recording import Recording
from kf_node.offline.report.thinning import Trail
from kf_node.state import SECOND

_ELLIPSES = 24
_VISIBLE = 0.004  # of the view's width: smaller ellipses are magnified
_ASPECTS = (1.6, 2.2)  # the tallest and the widest view
_MOST_TRUTH = 4000


def plan_view(recording: Recording) -> str:
    """Return the figure, or nothing for a model with no px and py."""
    if not recording.path.rows:
        return ""
    rows, truth = np.array(recording.path.rows), _truth(recording)
    path = rows[:, :2]
    sources = [each for log in recording.inputs.values() for each in log.residuals.values()]
    fixes = np.vstack([path[:0], *(each.fixes.points for each in sources)])
    rejected = np.vstack([path[:0], *(each.rejected_fixes.points for each in sources)])
    x, y = _view(np.vstack([path, truth]), np.vstack([fixes, rejected]))
    chart, keys = Chart(x, y, "m"), [("estimate", "estimate")]

    chart.dots("fix", fixes[:, 0], fixes[:, 1])
    ellipses, magnification = _ellipses(rows, x.high - x.low)
    chart.lines("ellipse", [(ellipse[0], ellipse[1]) for ellipse in ellipses])
    chart.lines("truth", [(truth[:, 0], truth[:, 1])])
    chart.lines("estimate thick", [(path[:, 0], path[:, 1])])
    chart.dots("rejected", rejected[:, 0], rejected[:, 1])
    chart.dots("start", path[:1, 0], path[:1, 1])

    enlarged = f", drawn {number(magnification)} times as large" * (magnification > 1)
    keys += [("start", "start"), ("band", f"95% ellipse{enlarged}")]
    optional = (
        (truth, "truth", "truth"),
        (fixes, "fix", "fix"),
        (rejected, "rejected", "rejected"),
    )
    keys += [(style, text) for points, style, text in optional if len(points)]
    aspect = (x.high - x.low) / (y.high - y.low)
    svg = chart.svg("The trajectory from above", (9, 9 / aspect))
    return (
        f'<figure class="map">{legend(*keys)}'
        f'<div class="plot" style="aspect-ratio:{aspect:.3f}">{svg}</div></figure>'
    )


def _truth(recording: Recording) -> Matrix:
    trail, clock = Trail(_MOST_TRUTH), recording.clock
    if recording.errors and recording.errors.count and clock.origin is not None:
        truth = recording.errors.truth
        first, last = np.searchsorted(
            truth.stamps, [clock.origin, clock.origin + round(clock.end * SECOND)]
        )
        trail.add(truth.positions[first : last : max(1, (last - first) // (10 * _MOST_TRUTH)), :2])
    return trail.points


def _view(essential: Matrix, optional: Matrix) -> tuple[Axis, Axis]:
    """Return axes of one scale, which give a little room to fixes but are not dragged by them."""
    low, high = essential.min(axis=0), essential.max(axis=0)
    span = max(float((high - low).max()), 0.1)
    near = np.vstack([essential, optional.clip(low - 0.25 * span, high + 0.25 * span)])
    low, high = near.min(axis=0), near.max(axis=0)
    width, height = high - low + 0.12 * span
    width, height = max(width, height * _ASPECTS[0]), max(height, width / _ASPECTS[1])
    x, y = (low + high) / 2
    return Axis(x - width / 2, x + width / 2), Axis(y - height / 2, y + height / 2)


def _ellipses(rows: Matrix, width: float) -> tuple[list[Matrix], float]:
    """Return outlines evenly spaced along the path, and how much they are magnified."""
    way = np.cumsum(np.linalg.norm(np.diff(rows[:, :2], axis=0, prepend=rows[:1, :2]), axis=1))
    chosen = rows[np.unique(np.searchsorted(way, np.linspace(0, way[-1], _ELLIPSES + 1)[1:]))]
    variances, axes = np.linalg.eigh(chosen[:, [2, 4, 4, 3]].reshape(-1, 2, 2))
    radii = np.sqrt(quantile(0.95, 2) * np.maximum(variances, 1e-18))
    typical = float(np.median(radii[:, 1])) / width
    magnification = next((m for m in (1, 5, 10, 50, 100) if m * typical >= _VISIBLE), 1)
    angles = np.linspace(0, 2 * np.pi, 37)
    circle = magnification * np.array([np.cos(angles), np.sin(angles)])
    outlines = chosen[:, :2, None] + (axes * radii[:, None, :]) @ circle
    # One that dwarfs the view would only wash it out.
    return list(outlines[magnification * radii[:, 1] < width / 2]), magnification
