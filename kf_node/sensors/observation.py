"""A measurement, and how the state shows in it. This is all that the filter knows of sensors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from kf_node.arrays import Matrix, Rows, Vector
from kf_node.geometry.rotations import wrap
from kf_node.kalman import kernels
from kf_node.parameters import Names

LOCATING = ("position", "range")  # the kinds of observation that tie the robot to the world


class ErrorState(NamedTuple):
    """A state that a sensor adds to the filter: first-order Gauss-Markov, with zero mean."""

    name: str
    variance: float
    time_constant: float = math.inf


class Wander(NamedTuple):
    """The part of a sensor's error that changes too slowly to average out."""

    states: tuple[int | None, ...]  # the error state of each component
    share: float  # of the variance that the sensor claims
    adapts: bool


class Observation:
    """The function h of z = h(x) + noise."""

    is_linear = False
    only_to_start = False  # it supplies states that are still unknown, and is otherwise ignored
    leap = 0.0  # a change up to this size can really happen between two readings
    wander: Wander | None = None

    def __init__(self, kind: str, names: Names, pins: list[int]) -> None:
        self.kind = kind  # observations of one kind can vouch for each other
        self.names = names
        self.pins = pins  # the states that one reading settles outright

    def compare(self, z: Vector, x: list[float]) -> tuple[Vector, Rows]:
        """Return the residual z - h(x) and the Jacobian H."""
        raise NotImplementedError

    def linearise(
        self, z: Vector, R: Matrix, x: list[float], P: Matrix
    ) -> tuple[Vector, Rows, Matrix]:
        """Return the residual, H and R for an update. Override it to allow for curvature."""
        residual, H = self.compare(z, x)
        return residual, H, R

    def first_guess(self, z: Vector) -> dict[int, tuple[float, float]]:
        """Return a mean and variance for states that it bounds but does not pin."""
        return {}


class LinearObservation(Observation):
    """z = H x, where some components may be angles."""

    is_linear = True

    def __init__(
        self, kind: str, names: Names, pins: list[int], H: Matrix, angles: tuple[int, ...] = ()
    ) -> None:
        super().__init__(kind, names, pins)
        self.H = H
        self._angles = angles

    def compare(self, z: Vector, x: list[float]) -> tuple[Vector, Rows]:
        """Wrap the residuals of angles."""
        residual = kernels.residual(z, self.H, x)
        for i in self._angles:
            residual[i] = wrap(residual[i])
        return residual, self.H


class Measurement(NamedTuple):
    """Components that are gated and fused together."""

    observation: Observation
    z: Vector
    R: Matrix


class Sequel(NamedTuple):
    """A reading that means something only beside an earlier one, such as a change of pose.

    The filter keeps the memory, so "earlier" follows the stamps and not the order of arrival.
    """

    z: Vector  # tells duplicates apart
    resolve: Callable[[Any], tuple[list[Measurement], Any]]  # memory -> measurements, new memory
