"""Turns successive poses into a twist."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kf_node.arrays import Matrix, Vector
from kf_node.geometry import rotations
from kf_node.geometry.pose import Pose
from kf_node.parameters import Names
from kf_node.sensors import movement
from kf_node.sensors.mounted import Mounted
from kf_node.sensors.observation import Measurement
from kf_node.state import ORIENTATION, POSE, POSITION, SECOND, TWIST

_RATE_OF = dict(zip(POSE, TWIST, strict=True))
_LONGEST_GAP = 5 * SECOND  # the mean twist over a longer one says little about the twist now
_STEADY_GROWTH = 5  # readings in a row


def rates_of(names: Names) -> Names:
    """Return the names with each part of a pose replaced by its rate."""
    return tuple(_RATE_OF.get(name, name) for name in names)


class Previous(NamedTuple):
    """The pose before."""

    pose: Pose
    variances: dict[str, float]
    stamp: int
    growth: int = 0  # how many readings in a row have had larger variances than the one before


def twist_since(
    previous: Previous | None, latest: Previous, sensor: Mounted, mount: Pose
) -> tuple[list[Measurement], Previous]:
    """Return the twist between two poses of a sensor, and what to remember for the next.

    Two poses with independent errors give a twist with variance (C1 + C2) / dt^2. A covariance
    that only ever grows is odometry's running total, of which this step's share is C2 - C1.
    """
    if previous is None or not 0 < latest.stamp - previous.stamp <= _LONGEST_GAP:
        return [], latest
    dt = (latest.stamp - previous.stamp) / SECOND
    pairs = {
        n: (previous.variances[n], v)
        for n, v in latest.variances.items()
        if n in previous.variances
    }
    growth = previous.growth + 1 if all(new > old for old, new in pairs.values()) else 0
    sign = -1 if growth >= _STEADY_GROWTH else 1
    variances = {name: max(new + sign * old, 1e-12) / dt**2 for name, (old, new) in pairs.items()}

    start, end = (
        rotations.multiply(reading.pose.rotation, rotations.inverse(mount.rotation))
        for reading in (previous, latest)
    )
    turn = rotations.log(rotations.multiply(rotations.inverse(start), end))
    # The inverse Jacobian gives the steady body twist that joins the two poses along an arc.
    to_body = np.linalg.solve(rotations.left_jacobian(turn), rotations.matrix(start).T).astype(
        float
    )
    travel = to_body @ np.subtract(latest.pose.translation, previous.pose.translation)

    model, layout = sensor.model, sensor.layout
    found = []
    if part := _fused(ORIENTATION, np.divide(turn, dt), np.eye(3), variances, sensor):
        found.append(Measurement(movement.turn_rate(model, layout, part[0]), *part[1:]))
    if part := _fused(POSITION, travel / dt, to_body, variances, sensor):
        observation = movement.velocity(model, layout, part[0], mount.translation, False)
        found.append(Measurement(observation, *part[1:]))
    return found, latest._replace(growth=growth)


def _fused(
    axes: Names, rate: Matrix, to_body: Matrix, variances: dict[str, float], sensor: Mounted
) -> tuple[Names, Vector, Matrix] | None:
    rows = [i for i, a in enumerate(axes) if a in variances and _RATE_OF[a] in sensor.model.states]
    if not rows:
        return None
    typical = max(variances[axes[i]] for i in rows)
    C = to_body @ np.diag([variances.get(name, typical) for name in axes]) @ to_body.T
    return rates_of(tuple(axes[i] for i in rows)), rate[rows].tolist(), C[np.ix_(rows, rows)]
