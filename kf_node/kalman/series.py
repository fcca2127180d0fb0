"""The filter and the smoother, over a whole series of measurements."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kf_node.kalman import arrays, kernels
from kf_node.kalman.arrays import ANY, Array


@dataclass(frozen=True, eq=False)
class Run:
    """The belief at each of N steps, and the log density of all the measurements present."""

    x: Array  # (N, n)
    P: Array  # (N, n, n)
    log_likelihood: float


def filter_series(
    z: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    H: ArrayLike,
    R: ArrayLike,
    B: ArrayLike | None = None,
    u: ArrayLike | None = None,
    G: ArrayLike | None = None,
) -> Run:
    """Estimate each state from the measurements up to it.

    Step k predicts and then updates with z[k], where NaN marks a missing component. Any matrix,
    and u, may have a leading axis with an entry for each step.
    """
    return Run(*kernels.run_forward(*_problem(z, x0, P0, F, Q, H, R, B, u, G)))


def smooth_series(
    z: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    H: ArrayLike,
    R: ArrayLike,
    B: ArrayLike | None = None,
    u: ArrayLike | None = None,
    G: ArrayLike | None = None,
) -> Run:
    """Estimate each state from all the measurements (Rauch-Tung-Striebel). See filter_series."""
    problem = _problem(z, x0, P0, F, Q, H, R, B, u, G)
    run = Run(*kernels.run_forward(*problem))
    kernels.run_backward(run.x, run.P, problem.F, problem.Q, problem.offset)
    return run


class _Problem(NamedTuple):
    """Valid arguments. Those from F on have a leading axis of length N, or 1 if constant."""

    z: Array
    x0: Array
    P0: Array
    F: Array
    Q: Array  # With G applied.
    offset: Array  # B u.
    H: Array
    R: Array


def _problem(
    z: ArrayLike,
    x0: ArrayLike,
    P0: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    H: ArrayLike,
    R: ArrayLike,
    B: ArrayLike | None,
    u: ArrayLike | None,
    G: ArrayLike | None,
) -> _Problem:
    x0, P0 = arrays.initial_belief(x0, P0)
    H, R = arrays.numbers("H", H), arrays.numbers("R", R)
    z = _measurements(z, _rows(H) if _rows(H) == _rows(R) else ANY)
    (steps, m), n = z.shape, len(x0)
    return _Problem(
        z,
        x0,
        P0,
        _finite_stack("F", F, steps, n, n),
        _process_noise(Q, G, steps, n),
        _offset(B, u, steps, n),
        _finite_stack("H", H, steps, m, n),
        _covariance_stack("R", R, steps, m),
    )


def _rows(matrices: Array) -> int:
    return int(matrices.shape[-2]) if matrices.ndim > 1 else 1


def _measurements(z: ArrayLike, m: int) -> Array:
    z = arrays.numbers("z", z)
    if z.ndim == 1 and m in (1, ANY):
        return arrays.measurement("z", z, ANY)[:, np.newaxis]
    if z.ndim == 0:
        raise ValueError("z must have an entry for each step, but is a single number")
    return arrays.measurement("z", z, ANY, m)


def _process_noise(Q: ArrayLike, G: ArrayLike | None, steps: int, n: int) -> Array:
    if G is None:
        return _covariance_stack("Q", Q, steps, n)
    G = _finite_stack("G", G, steps, n, ANY)
    Q = _covariance_stack("Q", Q, steps, G.shape[2])
    with arrays.quietly():
        return G @ Q @ G.swapaxes(1, 2)


def _offset(B: ArrayLike | None, u: ArrayLike | None, steps: int, n: int) -> Array:
    if B is None:
        return np.zeros((1, n)) if u is None else _finite_stack("u", u, steps, n)
    B = _finite_stack("B", B, steps, n, ANY)
    u = _finite_stack("u", u, steps, B.shape[2])
    with arrays.quietly():
        return (B @ u[:, :, np.newaxis])[:, :, 0]


def _covariance_stack(name: str, value: ArrayLike, steps: int, size: int) -> Array:
    stack = _stack(name, arrays.numbers(name, value), steps, size, size)
    kernels.check_covariances(name, stack)
    return stack


def _finite_stack(name: str, value: ArrayLike | None, steps: int, *shape: int) -> Array:
    array = arrays.numbers(name, value)
    stack = _stack(name, array, steps, *shape)
    if not np.isfinite(stack).all():
        arrays.finite(name, array, *array.shape)  # Gives the index as the caller knows it.
    return stack


def _stack(name: str, array: Array, steps: int, *shape: int) -> Array:
    single = (1,) * len(shape)
    if arrays.fits(array.shape, shape):
        return array[np.newaxis]
    if arrays.fits(array.shape, (steps, *shape)):
        return array[:1] if array.strides[0] == 0 else array  # A broadcast one is constant.
    if arrays.fits(single, shape) and array.shape in ((), (steps,)):
        return array.reshape(array.size, *single)
    raise ValueError(
        f"{name} must have shape {arrays.describe(shape)}, or "
        f"{arrays.describe((steps, *shape))} to vary over the {steps} steps of z, not {array.shape}"
    )
