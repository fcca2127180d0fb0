"""Plain numbers: z = H x + v."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kf_node.arrays import Array
from kf_node.errors import ParameterError
from kf_node.messages import Motion, Numbers
from kf_node.models import Model
from kf_node.parameters import Names, parameter
from kf_node.sensors.base import Sensor, kind_of
from kf_node.sensors.observation import Deferred, LinearObservation, Measurement
from kf_node.sensors.site import Site
from kf_node.sensors.source import (
    ARRAY_MESSAGES,
    SCALAR_MESSAGES,
    Unusable,
    geometry_messages,
    require_finite,
)
from kf_node.state import ORIENTATION, Layout


@dataclass(kw_only=True)
class VectorSensor(Sensor):
    """Gives its own H, or names in `fuse` the states that it measures directly."""

    messages = (
        ARRAY_MESSAGES
        + SCALAR_MESSAGES
        + geometry_messages("Vector3Stamped", "Vector3", "PointStamped", "Point")
    )
    reads_records = True

    H: Array | None = parameter(None, "Measurement matrix, with a column per state.")
    R: Array | None = parameter(None, "Measurement covariance, in place of `variance`.", noise=True)

    def default_fuse(self, model: Model) -> Names:
        """Return the states that H touches."""
        states = model.motion_states
        if self.H is None or not states:
            return ()
        H = self.H.matrix("H", None, len(states))
        return tuple(name for name, column in zip(states, H.T, strict=True) if column.any())

    def attach(self, name: str, model: Model) -> None:
        """Give the matrices their shapes."""
        if (self.H is None) == (self.fuse is None):
            raise ParameterError("H", "give either H, or in `fuse` the states that it measures.")
        if (self.R is None) == (self.variance is None):
            raise ParameterError("R", "give either R or `variance`: its messages carry no noise.")
        super().attach(name, model)
        states = Layout(model.motion_states)
        self.matrix = (
            self.H.matrix("H", None, states.size) if self.H else states.selector(self.fused)
        )
        if model.has_attitude and {*self.fused} & {*ORIENTATION}:
            raise ParameterError("fuse", "angles are not linear in 3-D; use a pose or imu sensor.")
        self.components = tuple(
            states.names[row.argmax()] if np.abs(row).sum() == row.max() == 1 else f"z{i}"
            for i, row in enumerate(self.matrix)
        )
        key = "R" if self.R else "variance"
        self._R = (self.R or Array(self.variance or ())).covariance(key, self.components)
        if np.linalg.eigvalsh(self._R)[0] <= 0:
            raise ParameterError(key, "must be positive definite: no reading is perfect.")

    def connect(self, layout: Layout, site: Site, say: Callable[[str], None]) -> None:
        """Widen H to the whole state."""
        super().connect(layout, site, say)
        H = np.pad(self.matrix, ((0, 0), (0, layout.size - self.matrix.shape[1])))
        angles = tuple(i for i, name in enumerate(self.components) if name in ORIENTATION)
        states = layout.indices(self.fused)
        self._observation = LinearObservation(
            kind_of(self.fused), self.components, states, H, angles
        )

    def read(self, message: Numbers | Motion, stamp: int) -> list[Measurement] | Deferred:
        """Return the numbers."""
        values = message.values if isinstance(message, Numbers) else message.pose or ()
        size = len(self.components)
        if len(values) != size and not size < len(values) == 3:  # a Vector3 may serve a 2-D model
            raise Unusable(f"it holds {len(values)} numbers and H has {size} rows.")
        require_finite(values, self.components)
        return [Measurement(self._observation, values[:size], self._R)]
