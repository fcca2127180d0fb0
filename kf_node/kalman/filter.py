"""The Kalman filter, one step at a time."""

from typing import NamedTuple

from numpy.typing import ArrayLike

from kf_node.kalman import arrays, kernels
from kf_node.kalman.arrays import Array


class Step(NamedTuple):
    """What an update expected, and how the measurement compared."""

    predicted: Array  # H x, before the update.
    residual: Array  # z - H x; NaN where z is missing.
    S: Array  # The covariance of the residual, H P H' + R.
    K: Array  # The gain; zero in the columns where z is missing.
    nis: float  # The normalised innovation squared, of the components present.
    log_likelihood: float  # The log density of the components present.


class KalmanFilter:
    """A Gaussian belief, with mean x and covariance P, about the state of a linear system.

    An invalid argument raises ValueError, and a step with no usable result NumericalError.
    Either leaves the belief as it was.
    """

    __slots__ = ("_P", "_x")

    def __init__(self, x0: ArrayLike, P0: ArrayLike) -> None:
        self._x, self._P = arrays.initial_belief(x0, P0)

    def __repr__(self) -> str:
        return f"KalmanFilter({self._x.tolist()}, {self._P.tolist()})"

    @property
    def x(self) -> Array:
        """The mean. Each step makes a new array, so one that was kept does not change."""
        return self._x

    @x.setter
    def x(self, value: ArrayLike) -> None:
        self._x = arrays.finite("x", value, len(self._x)).copy()

    @property
    def P(self) -> Array:
        """The covariance. Each step makes a new array, so one that was kept does not change."""
        return self._P

    @P.setter
    def P(self, value: ArrayLike) -> None:
        self._P = arrays.covariance("P", value, len(self._x))

    def predict(
        self,
        F: ArrayLike,
        Q: ArrayLike,
        B: ArrayLike | None = None,
        u: ArrayLike | None = None,
        G: ArrayLike | None = None,
    ) -> None:
        """Advance a step: x = F x + B u and P = F P F' + G Q G'. B and G default to identity."""
        self._x, self._P = kernels.predict(self._x, self._P, F, Q, B, u, G)

    def update(self, z: ArrayLike, H: ArrayLike, R: ArrayLike) -> Step:
        """Condition on z = H x + v, where v has covariance R. NaN marks a missing component."""
        self._x, self._P, step = kernels.update(self._x, self._P, z, H, R)
        return Step._make(step)
