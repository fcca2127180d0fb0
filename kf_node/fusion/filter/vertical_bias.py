"""Takes back what an inertial filter with no fixes seems to learn of its gyro's vertical bias.

A velocity sensor cannot reveal that bias, yet noise in the linearisation still moves its estimate,
and the heading with it. Real evidence, such as a standstill, shrinks its variance as well.
"""

from __future__ import annotations

from kf_node.arrays import Matrix
from kf_node.fusion.assembly import Assembly


class VerticalBias:
    """Moves an output to where it would be had the bias kept its starting value."""

    def __init__(self, assembly: Assembly) -> None:
        model, self._layout = assembly.model, assembly.layout
        is_unaided = model.is_inertial and not model.suite.is_located
        self._biases = [
            (self._layout.index[error.name], error)
            for error in assembly.error_states
            if is_unaided and error.precise_variance and error.name.endswith("_z")
        ]

    def published(self, x: list[float], P: Matrix) -> list[float]:
        """Return the state, keeping of the bias only as much as its variance has shrunk."""
        for i, error in self._biases:
            if (variance := P.item(i, i)) > 0:
                share = min(2 * variance / error.variance, 1.0)
                x = self._layout.plus(x, (P[i] * (share * (error.mean - x[i]) / variance)).tolist())
        return x
