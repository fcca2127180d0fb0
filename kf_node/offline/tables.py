"""Estimates as lines of text: CSV and TUM."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable
from itertools import combinations

import numpy as np

from kf_node.errors import UserError
from kf_node.fusion.estimate import Estimate, View
from kf_node.state import POSITION, SECOND

# Resolves 0.1 um in a UTM coordinate. With one more digit, Python formats three times as slowly.
_NUMBER = "%.14g"

Table = tuple[str, Callable[[Estimate], str]]
"""The heading, and what makes a row. Both end with a newline."""


def csv_table(view: View) -> Table:
    """The time, each state, each variance, and the covariances between the position's axes."""
    names, index = view.names, view.index
    pairs = [(name, name) for name in names]
    pairs += combinations([name for name in POSITION if name in index], 2)
    columns = ["t", *names, *(f"cov_{a}_{b}" for a, b in pairs)]
    if len(set(columns)) < len(columns):
        twice = next(name for name in names if columns.count(name) > 1)
        raise UserError(f"the CSV would have two columns named {twice}. Rename that state.")
    heading = io.StringIO()
    csv.writer(heading).writerow(columns)
    places = np.array([index[a] * len(names) + index[b] for a, b in pairs])
    template = "%s" + f",{_NUMBER}" * (len(columns) - 1) + "\n"

    def row(estimate: Estimate) -> str:
        return template % (_seconds(estimate.stamp), *estimate.x, *estimate.P.take(places).tolist())

    return heading.getvalue().removesuffix("\r\n") + "\n", row


def tum_table(view: View) -> Table:
    """The time, the position and the quaternion."""
    if not view.has_pose:
        raise UserError(
            f"a .tum file holds poses, and the states are {', '.join(view.names)}. Write a .csv."
        )
    template = "%s" + f" {_NUMBER}" * 7 + "\n"

    def row(estimate: Estimate) -> str:
        return template % (_seconds(estimate.stamp), *estimate.pose()[0])

    return "# timestamp tx ty tz qx qy qz qw\n", row


def _seconds(stamp: int) -> str:
    """Exact, where a double would round today's time to a few hundred nanoseconds."""
    return f"{stamp // SECOND}.{stamp % SECOND:09d}" if stamp >= 0 else "-" + _seconds(-stamp)
