"""Random linear problems, and their answers found without a Kalman filter."""

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal


def random_covariance(rng, size, rank=None):
    root = rng.normal(size=(size, size + 2 if rank is None else rank))
    return root @ root.T / size


def random_problem(seed, steps=8, n=4, m=3, missing=0.0):
    """Arguments for a series in which everything varies with time."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(steps, m))
    z[rng.random(z.shape) < missing] = np.nan
    return {
        "z": z,
        "x0": rng.normal(size=n),
        "P0": random_covariance(rng, n),
        "F": rng.normal(size=(steps, n, n)) / np.sqrt(n),
        "Q": np.array([random_covariance(rng, 3) for _ in range(steps)]),
        "H": rng.normal(size=(steps, m, n)),
        "R": np.array([random_covariance(rng, m) for _ in range(steps)]),
        "B": rng.normal(size=(steps, n, 2)),
        "u": rng.normal(size=(steps, 2)),
        "G": rng.normal(size=(steps, n, 3)),
    }


def condition_jointly(z, x0, P0, F, Q, H, R, B, u, G):
    """Write every state as a function of all the noise, and condition on all of z at once."""
    steps, n, q = G.shape
    noise = block_diag(P0, *Q)
    means, maps = [x0], [np.eye(n, len(noise))]
    for k in range(steps):
        means.append(F[k] @ means[-1] + B[k] @ u[k])
        maps.append(F[k] @ maps[-1] + G[k] @ np.eye(q, len(noise), k=n + k * q))
    mean, M = np.concatenate(means[1:]), np.vstack(maps[1:])
    prior = M @ noise @ M.T

    present = ~np.isnan(z.ravel())
    C = block_diag(*H)[present]
    S = C @ prior @ C.T + block_diag(*R)[np.ix_(present, present)]
    y = z.ravel()[present] - C @ mean
    gain = np.linalg.solve(S, C @ prior).T
    x, P = mean + gain @ y, (prior - gain @ C @ prior).reshape(steps, n, steps, n)
    return x.reshape(steps, n), np.einsum("kikj->kij", P), multivariate_normal(cov=S).logpdf(y)


def assert_same_covariance(P, expected, tolerance):
    """Compare in units of the expected standard deviations, so small variances count too."""
    deviations = np.sqrt(np.einsum("...ii->...i", expected))
    allowed = tolerance * deviations[..., :, None] * deviations[..., None, :]
    np.testing.assert_array_less(np.abs(P - expected), allowed + 1e-300)
