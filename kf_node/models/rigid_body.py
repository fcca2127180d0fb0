"""The state of a rigid body in 3-D, and how it turns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kf_node.arrays import Matrix, Vector
from kf_node.geometry import rotations
from kf_node.geometry.rotations import Triple

POSITION, ATTITUDE, VELOCITY, TURN, ACCELERATION = (slice(i, i + 3) for i in range(0, 15, 3))
EYE = np.eye(3)


class Turn(NamedTuple):
    """A body's rotation in the world at the start, middle and end of a step."""

    start: Matrix
    middle: Matrix
    end: Matrix
    attitude: Triple  # the end, as a rotation vector
    middle_by_turn: Matrix  # the change of attitude error with the angle turned
    end_by_turn: Matrix

    @staticmethod
    def of(attitude: Vector, turn: Vector) -> Turn:
        """Turn steadily through a rotation vector that is given in the body frame."""
        half = [angle / 2 for angle in turn]
        start, half_turn = rotations.exp(attitude), rotations.exp(half)
        middle = rotations.multiply(start, half_turn)
        end = rotations.multiply(middle, half_turn)
        R = rotations.matrix(start)
        return Turn(
            R,
            rotations.matrix(middle),
            rotations.matrix(end),
            rotations.log(end),
            R @ rotations.left_jacobian(half) / 2,
            R @ rotations.left_jacobian(turn),
        )
