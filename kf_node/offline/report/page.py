"""Lays the report out. Every name and finding is escaped here or in `charts`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from html import escape

from kf_node.config.building import type_name
from kf_node.fusion.health.status import ERROR, OK, WARN, Health, duration
from kf_node.offline.report import figures
from kf_node.offline.report.charts import TWO_SIGMA, legend, number
from kf_node.offline.report.plan_view import plan_view
from kf_node.offline.report.recording import Recording
from kf_node.offline.report.style import STYLE
from kf_node.offline.report.verdict import Advice, Verdict
from kf_node.state import SECOND

_LEVELS = {OK: "ok", WARN: "warning", ERROR: "error"}
_MOST_INPUT_FIGURES = 80  # each takes at most 45 kB
_COUNTS = {
    "received": "Received",
    "fused": "Fused",
    "gated": "Rejected",
    "late": "Too late",
    "invalid": "Invalid",
    "duplicate": "Repeated",
}
_ALWAYS = ("received", "gated")  # the other counts get a column only if any is above zero
# Nothing can load or run, even if a name should ever slip through unescaped.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def page(recording: Recording, verdict: Verdict, *, smoothed: bool) -> str:
    """Return the whole HTML file."""
    name = recording.playback.bag.path.resolve().name
    model = type_name(recording.playback.estimator.settings.model)
    facts = [f"{model} model", duration(recording.clock.end * SECOND)]
    facts.append(f"{recording.count:,} {'smoothed ' * smoothed}estimates")
    sections = {
        "Trajectory": plan_view(recording),
        "Against the truth": _truth(recording),
        "Inputs": _inputs(recording, verdict, smoothed=smoothed),
        "States": _states(recording),
        "Learnt errors": _learnt(recording),
    }
    shown = [(title.split()[-1].lower(), title, body) for title, body in sections.items() if body]
    html = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(name)}: kf_node report</title>
<style>{STYLE}</style></head>
<body><header><div><h1>{escape(name)}</h1><p>{escape(" · ".join(facts))}</p></div>
<nav>{"".join(f'<a href="#{key}">{title}</a>' for key, title, _ in shown)}</nav></header>
{_verdict(verdict)}
{"".join(f'<section id="{key}"><h2>{title}</h2>{body}</section>' for key, title, body in shown)}
</body></html>
"""
    return html.encode(errors="replace").decode()  # a file's name need not be valid Unicode


def _prose(text: str) -> str:
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text))


def _verdict(verdict: Verdict) -> str:
    changes = [each for each in verdict.advice if each.level > OK]
    notes = [each for each in verdict.advice if each.level == OK]
    return (
        f'<section class="verdict {_LEVELS[verdict.level]}"><h2>{escape(verdict.headline)}</h2>'
        f"<p>{_prose(verdict.summary)}</p>"
        f"{_advice('What to change', changes)}{_advice('Worth knowing', notes)}</section>"
    )


def _advice(title: str, advice: list[Advice]) -> str:
    items = (
        f'<li class="{_LEVELS[level] if level else "note"}">'
        + (f"<b>{escape(subject)}:</b> " if subject else "")
        + f"{_prose(text)}</li>"
        for subject, _, level, text in advice
    )
    return f"<h3>{title}</h3><ul>{''.join(items)}</ul>" if advice else ""


def _grid(cells: Iterable[str]) -> str:
    return f'<div class="grid">{"".join(cells)}</div>'


def _aside(text: str) -> str:
    return f'<p class="aside">{escape(text)}</p>'


def _truth(recording: Recording) -> str:
    if not (recording.errors and recording.errors.count):
        return ""
    text = (
        "The error should mostly stay in the band, which is twice what the covariance expects. "
        "NEES is the squared error over its expected value. The two are not aligned first."
    )
    return _aside(text) + _grid(figures.error_figures(recording.errors, recording.clock.end))


def _inputs(recording: Recording, verdict: Verdict, *, smoothed: bool) -> str:
    estimator, end = recording.playback.estimator, recording.clock.end
    levels = {each.subject: each.level for each in reversed(verdict.advice)}
    healths = estimator.health()[1:]
    counts = [key for key in _COUNTS if key in _ALWAYS or any(h.values[key] for h in healths)]
    heading = "".join(f"<th>{t}</th>" for t in ("Input", "Hz", *map(_COUNTS.get, counts), "NIS"))
    rows = "".join(_row(health, counts, levels.get(health.name, OK)) for health in healths)
    text = (
        "A residual is a reading less what the filter expected, and should be random. NIS is its "
        "square over its expected value: well above 1 is overconfident. Well below 1 is cautious, "
        "and usual for wheels and IMUs, since the model leaves room for sudden manoeuvres."
    )
    parts = [
        f'<div class="table"><table><tr>{heading}</tr>{rows}</table></div>',
        _aside(text + " They are those of the filter, before smoothing." * smoothed),
        legend(("readings", "fused"), ("rejected", "rejected"), ("band", f"expected, {TWO_SIGMA}")),
    ]
    room = _MOST_INPUT_FIGURES
    # The inputs in trouble come first, in case there is no room for all.
    for key in sorted(recording.inputs, key=lambda key: -levels.get(key, OK)):
        if room <= 0:
            parts.append(_aside("The other inputs are not drawn, to keep the file small."))
            break
        log = recording.inputs[key]
        cells = [f for each in log.residuals.values() for f in figures.residual_figures(each, end)]
        timing = figures.timing_figures(log, end)
        cells += timing
        topic = escape(estimator.settings.sources[key].topic)
        if cells:
            remark = "" if timing else " <small>no delay, evenly spaced</small>"
            parts.append(f"<h3>{escape(key)} <code>{topic}</code>{remark}</h3>")
            parts.append(_grid(cells[:room]))
        room -= len(cells)
    return "".join(parts)


def _row(health: Health, counts: list[str], level: int) -> str:
    values = health.values
    nis = float(values["mean NIS"])
    cells = [
        number(float(values["rate"])),
        *(f"{values[count]:,}" for count in counts),
        number(nis, 2) if nis else "",
    ]
    style = _LEVELS[level] if values["received"] else "note"
    numbers = "".join(f'<td class="nil">{c}</td>' if c == "0" else f"<td>{c}</td>" for c in cells)
    return f'<tr><td class="{style}">{escape(health.name)}</td>{numbers}</tr>'


def _states(recording: Recording) -> str:
    if not recording.count:
        return ""
    names = [name for name in recording.drawn if name not in recording.learnt]
    cells = [*(figures.state(recording, name) for name in names), figures.uncertainty(recording)]
    undrawn = len(recording.playback.estimator.filter.view.names) - len(recording.drawn)
    more = _aside(f"{undrawn} more states are not drawn; the CSV has them all.") if undrawn else ""
    return legend(("estimate", "estimate"), ("band", TWO_SIGMA)) + _grid(cells) + more


def _learnt(recording: Recording) -> str:
    cells = [figures.state(recording, name) for name in recording.learnt if name in recording.drawn]
    text = (
        "Biases, scales and offsets that the filter estimates as it goes. A band that does not "
        "narrow means that this run did not reveal that one."
    )
    return _aside(text) + _grid(cells) if any(cells) else ""
