"""How many times as fast the filter is as other Python libraries, with its validation on.

Run as `python -m benchmarks.kernels`. Needs filterpy, statsmodels and fast-kalman.
"""

import os
import time
from collections.abc import Callable
from typing import NamedTuple

# Threads do not help matrices this small, and their spinning would count against the peers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from kf_node import KalmanFilter, filter_series
from kf_node.kalman import kernels
from kf_node.kalman.arrays import Array

SIZES = ((4, 2), (15, 6))
SINGLE_STEPS = 1_000
SERIES_STEPS = 10_000
ROUNDS = 9


class Problem(NamedTuple):
    z: Array
    x0: Array
    P0: Array
    F: Array
    Q: Array
    H: Array
    R: Array


# A contender is set up outside the timing. What it returns is timed, and gives the last state.
Work = Callable[[], Array]
Contender = Callable[[Problem], Work]


def kinematic(n: int, m: int) -> Problem:
    """Chains of integrators, some states measured directly, independent noise."""
    z = np.random.default_rng(0).normal(size=(SERIES_STEPS, m))
    F = np.eye(n) + 0.1 * np.eye(n, k=m)
    return Problem(z, np.zeros(n), np.eye(n), F, 0.01 * np.eye(n), np.eye(m, n), np.eye(m))


def dense(n: int, m: int) -> Problem:
    """No zero to skip anywhere, and correlated noise."""
    rng = np.random.default_rng(0)
    F = 0.98 * np.linalg.qr(rng.normal(size=(n, n)))[0]
    Q, R = (np.cov(rng.normal(size=(size, 3 * size))) for size in (n, m))
    z = rng.normal(size=(SERIES_STEPS, m))
    return Problem(z, np.zeros(n), np.eye(n), F, Q, rng.normal(size=(m, n)), R)


def our_steps(problem: Problem) -> Work:
    z, x0, P0, F, Q, H, R = problem
    kf, readings = KalmanFilter(x0, P0), list(z[:SINGLE_STEPS])

    def work() -> Array:
        for reading in readings:
            kf.predict(F, Q)
            kf.update(reading, H, R)
        return kf.x

    return work


def filterpy_steps(problem: Problem) -> Work:
    from filterpy import kalman

    kf = kalman.KalmanFilter(len(problem.F), len(problem.H))
    z, kf.x, kf.P, kf.F, kf.Q, kf.H, kf.R = (array.copy() for array in problem)
    readings = list(z[:SINGLE_STEPS])

    def work() -> Array:
        for reading in readings:
            kf.predict()
            kf.update(reading)
        return kf.x

    return work


def our_series(problem: Problem) -> Work:
    return lambda: filter_series(*problem).x[-1]


def statsmodels_series(problem: Problem) -> Work:
    from statsmodels.tsa.statespace import kalman_filter

    z, x0, P0, F, Q, H, R = problem
    # A tolerance of zero turns off the shortcut that freezes P once it has converged.
    model = kalman_filter.KalmanFilter(len(H), len(F), tolerance=0)
    model.bind(z)
    model["transition"], model["selection"], model["state_cov"] = F, np.eye(len(F)), Q
    model["design"], model["obs_cov"] = H, R
    model.initialize_known(F @ x0, F @ P0 @ F.T + Q)  # It updates first, and then predicts.
    model.filter()  # Its first run allocates what later ones reuse.
    return lambda: model.filter().filtered_state[:, -1]


def fast_kalman_series(problem: Problem) -> Work:
    import kalman

    kf = kalman.LinearKalmanFilter(len(problem.F), len(problem.H))
    kf.x, kf.P, kf.F, kf.Q, kf.H, kf.R = (array.ravel().tolist() for array in problem[1:])

    def work() -> Array:
        kf.update_many(problem.z)
        return np.array(kf.x)

    return work


def speed_ratio(ours: Contender, theirs: Contender, problem: Problem) -> float:
    """Take turns and keep each one's best CPU time, so that other load favours neither."""
    best = {ours: np.inf, theirs: np.inf}
    answers = {}
    for contender in (ours, theirs) * ROUNDS:
        work = contender(problem)
        start = time.process_time()
        answers[contender] = work()
        best[contender] = min(best[contender], time.process_time() - start)
    np.testing.assert_allclose(answers[ours], answers[theirs], rtol=1e-6, atol=1e-9)
    return best[theirs] / best[ours]


def measure() -> list[tuple[str, str, float, str]]:
    """Rows of (work, beside, ratio, target). The ratio is their time over ours."""
    comparisons = (
        ("predict + update", our_steps, "FilterPy", filterpy_steps, SIZES, ">= 4"),
        ("filter_series", our_series, "statsmodels", statsmodels_series, SIZES, ">= 3"),
        ("filter_series", our_series, "fast-kalman", fast_kalman_series, SIZES[:1], ">= 1"),
    )
    return [
        (f"{work}, {n}/{m}, {kind.__name__}", peer, speed_ratio(ours, theirs, kind(n, m)), target)
        for work, ours, peer, theirs, sizes, target in comparisons
        for n, m in sizes
        for kind in (kinematic, dense)
    ]


if __name__ == "__main__":
    print(f"Kernels: {kernels.BACKEND}")
    for work, beside, ratio, target in measure():
        print(f"{work:36}{ratio:6.1f} times as fast as {beside:12} (target {target})")
