"""Several hypotheses as one Gaussian, for output."""

from __future__ import annotations

import numpy as np

from kf_node.arrays import Matrix
from kf_node.fusion.filter.belief import Belief
from kf_node.fusion.filter.initialisation import HEADING_VARIANCE
from kf_node.state import POSITION, Layout

_UNSEEN = 9.0  # log-probability behind the leader


def likely(belief: Belief) -> Belief:
    """Return the hypotheses that are likely enough to show in an output."""
    if len(belief) == 1:
        return belief
    return [each for each in belief if each.weight > belief[0].weight - _UNSEEN]


def blend(
    layout: Layout, belief: Belief, states: list[tuple[list[float], Matrix]]
) -> tuple[list[float], Matrix]:
    """Return the mean of the hypotheses' states, and the covariance about it.

    Those that believe rejected readings only widen it. Headings far apart have no useful mean,
    so beyond the position only those near the leader's count.
    """
    shares = np.exp([each.weight - belief[0].weight for each in belief])
    leader = states[0][0]
    errors = np.array([layout.minus(x, leader) for x, _ in states])
    near = alike = shares * [not each.believes for each in belief]
    if "yaw" in layout.index:
        alike = near * (errors[:, layout.index["yaw"]] ** 2 < HEADING_VARIANCE)
    mean, positions = alike @ errors / alike.sum(), layout.indices(POSITION)
    mean[positions] = near @ errors[:, positions] / near.sum()
    shares /= shares.sum()
    spread = (errors - mean) * np.sqrt(shares)[:, None]
    P = spread.T @ spread + sum(share * P for share, (_, P) in zip(shares, states, strict=True))
    return layout.plus(leader, mean.tolist()), P
