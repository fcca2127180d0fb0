"""What `kf tune` prints."""

from __future__ import annotations

import math
import textwrap

from kf_node.offline.tuning.search import Finding, Tuned

_UNDETERMINED = math.log(10)
_FLOORED = (
    "* Its errors last from one reading to the next, which makes them look smaller than they are. "
    "Only --truth can show that a lower variance is safe."
)


def summary(tuned: Tuned) -> str:
    """Return a table of the noise parameters, and what the held-out data said."""
    findings, judgement = tuned
    is_gain = bool(judgement and judgement.is_gain)
    rows = [("parameter", "was", "now", "best fit", "within")]
    rows += [_row(finding, is_gain) for finding in findings]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if any(map(_is_held, findings)):
        lines += textwrap.wrap(_FLOORED, 100, subsequent_indent="  ")
    if judgement is None:
        return "\n".join(
            [*lines, "", "The data shows no reason to change any value: all are kept."]
        )
    lines += ["", "With the best fit, on the quarter of the data that was not fitted:"]
    lines += [f"  {figure}" for figure in judgement.figures or ["too few readings to tell"]]
    if not is_gain:
        lines.append("That is no clear gain, so all the values are kept.")
    return "\n".join(lines)


def _is_held(finding: Finding) -> bool:
    return finding.is_floored and finding.factor == 1


def _row(finding: Finding, is_gain: bool) -> tuple[str, str, str, str, str]:
    knob, factor, deviation, _ = finding
    name = f"{knob.key} ({', '.join(knob.part)})" if knob.part else knob.key
    now = _shown(finding, factor) if is_gain and factor != 1 else "kept"
    if _is_held(finding):
        return name, _shown(finding, 1.0), now, "*", ""
    if deviation > _UNDETERMINED:
        within = "not determined" if factor == 1 else "or less" if factor < 1 else "or more"
    elif deviation < math.log(2):
        within = f"{math.expm1(deviation):.0%}"
    else:
        within = f"{math.exp(deviation):.1f} times"
    return name, _shown(finding, 1.0), now, f"x {factor:g}" if factor != 1 else "same", within


def _shown(finding: Finding, factor: float) -> str:
    """Return the knob's number, or the range of its numbers."""
    numbers = [factor * finding.knob.value.numbers[i] for i in finding.knob.entries]
    ends = sorted({extreme(filter(None, numbers)) for extreme in (min, max)})
    return " to ".join(f"{number:.3g}" for number in ends)
