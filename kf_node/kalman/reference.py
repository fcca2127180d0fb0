"""The kernels in NumPy: the definition of the compiled ones, and the fallback for them."""

import math

import numpy as np

from kf_node.kalman import arrays, errors, tolerances
from kf_node.kalman.arrays import ANY, Array, MatrixLike, VectorLike, shaped, symmetric
from kf_node.kalman.errors import NumericalError

Correction = tuple[list[float] | None, list[float] | None, Array | None, float, float]


def _quietly() -> np.errstate:
    """Overflow is reported once, as a NumericalError, and not as warnings on the way there."""
    return np.errstate(all="ignore")


def integrated_noise(F: MatrixLike, density: VectorLike | MatrixLike, dt: float) -> Array:
    """Integrate white noise over a step, taking the transition as linear in time from I to F."""
    F = arrays.square("F", F)
    n = len(F)
    Qc = arrays.numbers("density", density)
    Qc = np.diag(shaped("density", Qc, n)) if Qc.ndim < 2 else shaped("density", Qc, n, n)
    with _quietly():
        FQ = F @ Qc
        return symmetric(dt * (Qc / 3 + (FQ + FQ.T) / 6 + FQ @ F.T / 3))


def propagate(
    P: MatrixLike, F: MatrixLike, Q: MatrixLike, decay: VectorLike = (), added: VectorLike = ()
) -> Array:
    """Give T P T' + N, where T = blockdiag(F, diag(decay)) and N = blockdiag(Q, diag(added))."""
    F = arrays.square("F", F)
    decay = shaped("decay", decay, ANY)
    T = _extended(F, decay)
    N = _extended(shaped("Q", Q, *F.shape), shaped("added", added, len(decay)))
    with _quietly():
        P = symmetric(T @ shaped("P", P, *T.shape) @ T.T + N)
    _require_finite(P)
    return P


def residual(z: VectorLike, H: MatrixLike, x: VectorLike) -> list[float]:
    """Give z - H x."""
    z, x = shaped("z", z, ANY), shaped("x", x, ANY)
    with _quietly():
        return _floats(z - shaped("H", H, len(z), len(x)) @ x)


def correct(
    x: VectorLike,
    P: MatrixLike,
    H: MatrixLike,
    R: MatrixLike,
    residual: VectorLike,
    nis_limit: float = math.inf,
) -> Correction:
    """Give (x + dx, dx, P, nis, log_likelihood). The first three are None above the limit."""
    x, y = shaped("x", x, ANY), shaped("residual", residual, ANY)
    n, m = len(x), len(y)
    P, H, R = shaped("P", P, n, n), shaped("H", H, m, n), shaped("R", R, m, m)
    _require_finite(x, P, H, R, y)
    with _quietly():
        K, nis, log_likelihood = _weigh(P, H, R, y)
        if nis > nis_limit:
            return None, None, None, nis, log_likelihood
        dx = K @ y
        x, posterior = x + dx, _joseph(P, K, H, R)
    _require_finite(x, posterior)
    return _floats(x), _floats(dx), _semidefinite(posterior, P), nis, log_likelihood


def project(J: MatrixLike, P: MatrixLike) -> Array:
    """Give J P J'."""
    P = arrays.square("P", P)
    J = shaped("J", J, ANY, len(P))
    with _quietly():
        return symmetric(J @ P @ J.T)


def _weigh(P: Array, H: Array, R: Array, y: Array) -> tuple[Array, float, float]:
    """Give the gain, and the NIS and log-likelihood of the residual y."""
    HP = H @ P
    S = symmetric(HP @ H.T + R)
    _require_finite(S)
    try:
        L = np.linalg.cholesky(S)
    except np.linalg.LinAlgError:
        raise NumericalError(errors.SINGULAR_S) from None
    pivots = L.diagonal() ** 2
    if (pivots <= tolerances.REPEATED_MEASUREMENT * S.diagonal()).any():
        raise NumericalError(errors.SINGULAR_S)
    whitened = np.linalg.solve(L, np.column_stack([HP, y]))
    K = np.linalg.solve(L.T, whitened[:, :-1]).T
    nis = whitened[:, -1] @ whitened[:, -1]
    _require_finite(nis)
    return K, float(nis), -0.5 * float(nis + np.log(pivots).sum() + len(y) * math.log(math.tau))


def _joseph(P: Array, K: Array, H: Array, R: Array) -> Array:
    """A sum of two covariances, so it stays one when rounding leaves K slightly off."""
    A = np.eye(len(P)) - K @ H
    return symmetric(A @ P @ A.T + K @ R @ K.T)


def _semidefinite(posterior: Array, prior: Array) -> Array:
    """Make up for rounding on the scale of the prior, which can dwarf a sharp posterior."""
    for lift in (0.0, *tolerances.LIFTS):
        lifted: Array = posterior + np.diag(lift * prior.diagonal())
        if arrays.is_semidefinite(lifted):
            return lifted
    raise NumericalError(errors.INDEFINITE_P)


def _extended(block: Array, diagonal: Array) -> Array:
    n = len(block)
    whole = np.diag(np.concatenate([np.zeros(n), diagonal]))
    whole[:n, :n] = block
    return whole


def _floats(vector: Array) -> list[float]:
    values: list[float] = vector.tolist()
    return values


def _require_finite(*values: Array) -> None:
    if not all(np.isfinite(value).all() for value in values):
        raise NumericalError(errors.NOT_FINITE)
