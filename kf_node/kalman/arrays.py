"""Turn arguments into float arrays, or refuse them by name."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kf_node.kalman import tolerances

Array: TypeAlias = NDArray[np.float64]
VectorLike: TypeAlias = Array | Sequence[float]
MatrixLike: TypeAlias = Array | Sequence[Sequence[float]]

ANY = -1  # Stands for a length that the argument itself decides.


def numbers(name: str, value: ArrayLike | None) -> Array:
    """Convert to float64, without a copy where possible. Masked entries become NaN."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be an array with rows of equal length") from None
    if array.dtype.kind not in "biuf":
        found = "None" if value is None else f"values of type {array.dtype}"
        raise ValueError(f"{name} must be an array of real numbers, not {found}")
    array = array.astype(np.float64, copy=False)
    mask = getattr(value, "_mask", None)
    return array if mask is None else np.where(mask, np.nan, array)


def length(name: str, value: ArrayLike) -> int:
    return len(np.atleast_1d(numbers(name, value)))


def fits(shape: tuple[int, ...], expected: tuple[int, ...]) -> bool:
    return len(shape) == len(expected) and all(
        wanted in (ANY, found) for found, wanted in zip(shape, expected, strict=True)
    )


def describe(shape: tuple[int, ...]) -> str:
    return str(shape).replace(str(ANY), "any")


def shaped(name: str, value: ArrayLike | None, *shape: int) -> Array:
    """Convert to an array of this shape. A bare number will do where one element is expected."""
    array = numbers(name, value)
    single = (1,) * len(shape)
    if array.ndim == 0 and fits(single, shape):
        return array.reshape(single)
    if array.shape == (0,) and shape[0] in (0, ANY) and len(shape) == 2:
        return array.reshape(0, max(shape[1], 0))
    if not fits(array.shape, shape):
        raise ValueError(f"{name} must have shape {describe(shape)}, not {array.shape}")
    return array


def square(name: str, value: ArrayLike) -> Array:
    array = shaped(name, value, ANY, ANY)
    return shaped(name, array, len(array), len(array))


def diagonal_or_matrix(name: str, value: ArrayLike, size: int) -> Array:
    array = numbers(name, value)
    return np.diag(shaped(name, array, size)) if array.ndim < 2 else shaped(name, array, size, size)


def finite(name: str, value: ArrayLike | None, *shape: int) -> Array:
    array = shaped(name, value, *shape)
    _refuse(name, array, ~np.isfinite(array), "must be finite")
    return array


def measurement(name: str, value: ArrayLike, *shape: int) -> Array:
    array = shaped(name, value, *shape)
    _refuse(name, array, np.isinf(array), "must be finite, or NaN where missing")
    return array


def covariance(name: str, value: ArrayLike, size: int) -> Array:
    """Accept a symmetric positive semi-definite matrix, and remove its rounding asymmetry."""
    C = finite(name, value, size, size)
    _refuse(name, C, np.diag(C.diagonal() < 0), "must have no negative variance")
    deviations = np.sqrt(C.diagonal())
    asymmetric = np.abs(C - C.T) > tolerances.COVARIANCE * np.outer(deviations, deviations)
    if asymmetric.any():
        i, j = np.argwhere(asymmetric)[0]
        raise ValueError(
            f"{name} must be symmetric, but {name}[{i}, {j}] is {C[i, j]} "
            f"and {name}[{j}, {i}] is {C[j, i]}"
        )
    C = symmetric(C)
    if not is_semidefinite(C):
        raise ValueError(
            f"{name} must be positive semi-definite, but its covariances are too large "
            "for its variances"
        )
    return C


def initial_belief(x0: ArrayLike, P0: ArrayLike) -> tuple[Array, Array]:
    x = finite("x0", x0, ANY).copy()
    if not len(x):
        raise ValueError("x0 must have at least one state")
    return x, covariance("P0", P0, len(x))


def symmetric(C: Array) -> Array:
    half = 0.5 * C
    return half + half.T


def is_semidefinite(C: Array) -> bool:
    """Test a finite symmetric matrix, allowing each variance its own rounding."""
    allowance = np.diag(tolerances.COVARIANCE * C.diagonal() + tolerances.TINY)
    try:
        return not np.isnan(np.linalg.cholesky(C + allowance)).any()
    except np.linalg.LinAlgError:
        return False


def quietly() -> np.errstate:
    """Overflow is reported once, as a NumericalError, and not as warnings on the way there."""
    return np.errstate(all="ignore")


def _refuse(name: str, array: Array, wrong: NDArray[np.bool_], rule: str) -> None:
    if wrong.any():
        index = np.argwhere(wrong)[0].tolist()
        raise ValueError(f"{name} {rule}, but {name}{index or ''} is {array[tuple(index)]}")
