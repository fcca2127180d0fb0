"""A distance to a beacon at a known place."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kf_node.arrays import Matrix, Rows, Vector
from kf_node.errors import ParameterError
from kf_node.geometry.rotations import Triple
from kf_node.kalman import kernels
from kf_node.messages import Distance
from kf_node.messages import Numbers as Scalar
from kf_node.models import Model
from kf_node.parameters import REQUIRED, Numbers, parameter
from kf_node.sensors.mounted import Mounted
from kf_node.sensors.observation import Measurement, Observation, Sequel
from kf_node.sensors.placement import MountedPoint
from kf_node.sensors.source import LARGEST_VALUE, SCALAR_MESSAGES, Unusable
from kf_node.state import POSITION, UNKNOWN_VARIANCE, Layout


class _Distance(Observation):
    def __init__(self, layout: Layout, beacon: Triple, lever: Triple) -> None:
        super().__init__("range", ("range",), [])
        self._layout, self._beacon, self._point = layout, beacon, MountedPoint(layout, lever)

    def compare(self, z: Vector, x: list[float]) -> tuple[Vector, Rows]:
        residual, H, _ = self.linearise(z, np.zeros((1, 1)), x, np.zeros((len(x), len(x))))
        return residual, H

    def linearise(
        self, z: Vector, R: Matrix, x: list[float], P: Matrix
    ) -> tuple[Vector, Rows, Matrix]:
        """Allow for the circle's curvature, which matters while the position is still vague.

        The squared distance is quadratic, so its mean and variance under a Gaussian are exact.
        """
        where, J = self._point.locate(x)
        away, spread = where - self._beacon, kernels.project(J, P)
        distance = math.sqrt(away @ away + spread.trace()) or 1e-9
        curvature = (spread * spread).sum() / (2 * distance**2)
        return [z[0] - distance], (away / distance @ J)[None], R + curvature

    def first_guess(self, z: Vector) -> dict[int, tuple[float, float]]:
        """The robot is somewhere on a circle, or a sphere, round the beacon."""
        index = self._layout.index
        pairs = zip(POSITION, self._beacon, strict=True)
        return {index[name]: (at, z[0] ** 2 / 2 + 1) for name, at in pairs if name in index}


@dataclass(kw_only=True)
class Range(Mounted):
    """One sensor per beacon."""

    messages = ("sensor_msgs/msg/Range", *SCALAR_MESSAGES)
    informs = POSITION
    default_variance = 0.1**2

    beacon: Numbers = parameter(REQUIRED, "The beacon's x, y and z in the world.", lengths=(2, 3))

    def attach(self, name: str, model: Model) -> None:
        """Check that there is one variance."""
        if self.variance and len(self.variance) > 1:
            raise ParameterError("variance", "a range has one variance.")
        if len(self.variance_scale) > 1:
            raise ParameterError("variance_scale", "a range has one variance.")
        super().attach(name, model)
        self._lever: Triple | None = None

    def read(self, message: Distance | Scalar, stamp: int) -> list[Measurement] | Sequel:
        """Return the distance."""
        if isinstance(message, Scalar):
            message = Distance(0, "", message.values[0], 0.0, 0.0, 0.0)
        low, high = message.min_range, message.max_range
        low, high = (
            (max(low, 0.0), min(high, LARGEST_VALUE)) if high > low else (0.0, LARGEST_VALUE)
        )
        if not low <= message.range <= high:
            raise Unusable(f"range {message.range:g} is outside its limits, {low:g} to {high:g}.")
        lever = self.mount_of(message.frame, stamp).translation
        if lever != self._lever:
            x, y, z = (*self.beacon, 0.0)[:3]
            self._lever, self._observation = lever, _Distance(self.layout, (x, y, z), lever)
        variance = self.variance[0] if self.variance else message.variance
        if not 0 < variance < UNKNOWN_VARIANCE and not self.variance:
            variance = self.default_variance
            self.say(f"it gives no variance, so {variance:g} is assumed. Set `variance`.")
        variance *= self.variance_scale[0]
        return [Measurement(self._observation, [message.range], np.array([[variance]]))]
