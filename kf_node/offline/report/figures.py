"""The charts of states, residuals, timing and error."""

from __future__ import annotations

import math

import numpy as np

from kf_node.arrays import Matrix
from kf_node.fusion.health.status import duration
from kf_node.fusion.timeline.clocks import FOREIGN
from kf_node.offline.report.charts import TWO_SIGMA, Axis, Chart, number
from kf_node.offline.report.recording import Errors, Recording
from kf_node.offline.report.residuals import LAGS, InputLog, Residuals
from kf_node.offline.report.thinning import Curve
from kf_node.state import ACCELERATION, ORIENTATION, POSITION, SECOND, TURN, VELOCITY

_UNITS = {
    **dict.fromkeys((*POSITION, "range"), "m"),
    **dict.fromkeys(ORIENTATION, "rad"),
    **dict.fromkeys(VELOCITY, "m/s"),
    **dict.fromkeys(TURN, "rad/s"),
    **dict.fromkeys(ACCELERATION, "m/s²"),
}
_LEARNT_UNITS = {"gyro_bias": "rad/s", "accel_bias": "m/s²", "_compass_": "rad", "_offset_": "m"}
_USUAL = 0.85  # a band may leave the chart this rarely, as it does at the start and in outages
_RATIOS = Axis(0.005, 200.0, is_log=True)
_SPARSE = 200  # readings, few enough to be drawn larger
_SMOOTHING = 25  # buckets


def _unit(name: str) -> str:
    learnt = (unit for part, unit in _LEARNT_UNITS.items() if part in name)
    return _UNITS.get(name) or next(learnt, "")


def _usual(values: Matrix) -> float:
    return float(np.quantile(values, _USUAL)) if len(values) else 0.0


def state(recording: Recording, name: str) -> str:
    """Return a state with its band, or nothing for one that the model holds fixed."""
    column = recording.drawn.index(name)
    value, deviation = (recording.states.curve(column + i) for i in (0, len(recording.drawn)))
    last = recording.last
    if last is None or not len(value.times) or len(value.times) != len(deviation.times):
        return ""
    if value.most.max() - value.least.min() < 1e-5 and deviation.most.max() < 1e-4:
        return ""
    spread = 2 * deviation.mean
    room = np.minimum(spread, _usual(spread))
    chart = Chart.over_time(recording.clock.end, Axis.around(value.least - room, value.most + room))
    chart.band(value.times, value.least - spread, value.most + spread)
    chart.curve("estimate", value)
    i = last.view.index[name]
    return chart.figure(name, _unit(name), f"ends at {_give_or_take(last.x[i], last.P[i, i])}")


def _give_or_take(value: float, variance: float) -> str:
    spread = 2 * math.sqrt(abs(variance))
    if not spread or not value:
        return f"{number(value)} ± {number(spread, 2)}"
    decimals = 1 - math.floor(math.log10(spread))
    return f"{number(round(value, decimals), 7)} ± {number(spread, 2)}"


def uncertainty(recording: Recording) -> str:
    """Return the band of the position, which is too thin to see beside the position itself."""
    names = [name for name in POSITION if name in recording.drawn]
    curves = [
        recording.states.curve(len(recording.drawn) + recording.drawn.index(n)) for n in names
    ]
    if not curves or not len(curves[0].times):
        return ""
    least, mean, most = 2 * np.max([curve[1:] for curve in curves], axis=0)
    top = min(float(most.max()), 10 * _usual(most))
    chart = Chart.over_time(recording.clock.end, Axis.around(0.0, top))
    chart.curve("estimate", Curve(curves[0].times, least, mean, most))
    return chart.figure(f"position, {TWO_SIGMA}", "m", f"usually {number(np.median(mean), 2)}")


def residual_figures(residuals: Residuals, end: float) -> list[str]:
    """Return each component's residuals, and then their NIS and autocorrelation."""
    figures = [_residual(residuals, column, end) for column in range(len(residuals.names))]
    if not residuals.fused:
        return figures
    names = ", ".join(residuals.names)
    nis = _ratio(residuals.envelope.curve(3 * len(residuals.names)), end)
    figures.append(nis.figure("NIS", names, f"mean {number(residuals.nis, 2)}; 1 is right"))
    return [*figures, _autocorrelation(residuals)] if residuals.fused > LAGS else figures


def _residual(residuals: Residuals, column: int, end: float) -> str:
    count, name = len(residuals.names), residuals.names[column]
    fused, rejected, deviation = (residuals.envelope.curve(column + i * count) for i in range(3))
    spread = 2 * deviation.mean
    reach = max(1.3 * _usual(spread), 1.5 * _usual(np.maximum(-fused.least, fused.most)))
    extremes = np.hstack([fused.least, fused.most, rejected.least, rejected.most, reach])
    reach = min(float(np.abs(extremes).max()), 4 * reach)
    chart = Chart.over_time(end, Axis.around(-reach, reach))
    chart.band(deviation.times, -spread, spread)
    style = "readings dots" if residuals.fused < _SPARSE else "readings"
    chart.strokes(style, fused.times, fused.least, fused.most)
    chart.dots("rejected", np.tile(rejected.times, 2), np.hstack([rejected.least, rejected.most]))
    size = number(round(math.sqrt(residuals.power[column]), 2), 2)
    remark = f"{size} of expected" if residuals.fused else "all rejected"
    return chart.figure(f"{name} residual", _unit(name), remark)


def _ratio(curve: Curve, end: float) -> Chart:
    """Return a chart of something that should average 1, with its running mean."""
    chart = Chart.over_time(end, _RATIOS)
    chart.dots("faint", curve.times, curve.mean)
    chart.level(1.0)
    window = np.ones(min(_SMOOTHING, len(curve.mean)))
    mean, weights = (np.convolve(a, window, "same") for a in (curve.mean, np.ones_like(curve.mean)))
    chart.curve("estimate", Curve(curve.times, *[mean / weights] * 3))
    return chart


def _autocorrelation(residuals: Residuals) -> str:
    correlations = residuals.autocorrelation
    worst = int(np.abs(correlations[0] * residuals.power).argmax())
    chart = Chart(Axis(0.0, LAGS + 1.0), Axis(-1.05, 1.05))
    chance = np.full(2, 2 / math.sqrt(residuals.fused))
    chart.band(np.array([0.0, LAGS + 1.0]), -chance, chance)
    chart.strokes("bars", np.arange(1.0, LAGS + 1), np.zeros(LAGS), correlations[:, worst])
    remark = f"{number(round(correlations[0, worst], 2))} at lag 1"
    return chart.figure("autocorrelation", residuals.names[worst], remark)


def timing_figures(log: InputLog, end: float) -> list[str]:
    """Return the time between an input's readings and their delay, where there is any to see."""
    delay, interval = log.timing.curve(0), log.timing.curve(1)
    figures = []
    if len(interval.times) and interval.most.max() > 1.01 * interval.least.min():
        chart = Chart.over_time(end, Axis.around(0.0, interval.most))
        is_gap = interval.most > 3 * np.median(interval.mean)
        gaps = zip(interval.times[is_gap], interval.most[is_gap], strict=True)
        boxes = (
            (t - gap * np.array([1, 1, 0, 0]), gap * np.array([0, 1, 1, 0])) for t, gap in gaps
        )
        chart.lines("gaps", boxes)
        chart.strokes("readings", interval.times, interval.least, interval.most)
        figures.append(chart.figure("interval", "s", f"longest {number(log.longest_gap[0])}"))
    if delay.least.any() or delay.most.any():
        usual = float(np.median(delay.mean))
        clock = usual if abs(usual) > FOREIGN / SECOND else 0.0
        chart = Chart.over_time(end, Axis.around(0.0, delay.least - clock, delay.most - clock))
        chart.strokes("readings", delay.times, delay.least - clock, delay.most - clock)
        remark = f"beyond {duration(clock * SECOND)}" if clock else f"usually {number(usual, 2)}"
        figures.append(chart.figure("delay", "s", remark))
    return figures


def error_figures(errors: Errors, end: float) -> list[str]:
    """Return the position's error beside what the covariance allows, and the NEES."""
    error, expected, nees = (errors.envelope.curve(column) for column in range(3))
    chart = Chart.over_time(end, Axis.around(0.0, error.most, 2 * _usual(expected.mean)))
    chart.band(expected.times, np.zeros(len(expected.times)), 2 * expected.mean)
    chart.curve("estimate", error)
    remark = f"RMS {number(errors.rmse)}, worst {number(error.most.max())}"
    return [
        chart.figure("position error", "m", remark),
        _ratio(nees, end).figure("NEES", "per axis", f"mean {number(errors.nees, 2)}; 1 is right"),
    ]
