"""The filter has the properties that the theory proves."""

import numpy as np
import pytest
from linear_problems import condition_jointly, random_covariance, random_problem
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are
from scipy.stats import chi2, multivariate_normal

from kf_node import KalmanFilter, filter_series, smooth_series

pytestmark = pytest.mark.usefixtures("backend")

# One axis at constant velocity, with its position measured.
F = np.array([[1.0, 0.5], [0.0, 1.0]])
Q = np.array([[0.02, 0.03], [0.03, 0.1]])
H = np.array([[1.0, 0.0]])
R = np.array([[0.7]])


@pytest.fixture(params=[(1, 1), (4, 2), (3, 5), (15, 6)], ids=str)
def reading(request):
    n, m = request.param
    rng = np.random.default_rng(n)
    x, z, H = rng.normal(size=n), rng.normal(size=m), rng.normal(size=(m, n))
    return x, random_covariance(rng, n), z, H, random_covariance(rng, m)


@pytest.mark.parametrize("missing", [0, 0.4])
@pytest.mark.parametrize("seed", range(4))
def test_stepping_equals_conditioning_the_joint_gaussian(seed, missing):
    p = random_problem(seed, missing=missing)
    kf, total = KalmanFilter(p["x0"], p["P0"]), 0
    for k, z in enumerate(p["z"]):
        kf.predict(**{name: p[name][k] for name in "FQBuG"})
        total += kf.update(z, p["H"][k], p["R"][k]).log_likelihood
    x, P, log_likelihood = condition_jointly(**p)
    assert_allclose(kf.x, x[-1], atol=1e-9)
    assert_allclose(kf.P, P[-1], atol=1e-9)
    assert total == pytest.approx(log_likelihood)


def test_step_reports_the_distribution_of_the_measurement(reading):
    x, P, z, H, R = reading
    step = KalmanFilter(x, P).update(z, H, R)
    assert_allclose(step.predicted, H @ x)
    assert_allclose(step.residual, z - H @ x)
    assert_allclose(step.S, H @ P @ H.T + R)
    assert step.nis == pytest.approx(step.residual @ np.linalg.inv(step.S) @ step.residual)
    assert step.log_likelihood == pytest.approx(multivariate_normal(H @ x, step.S).logpdf(z))


def test_gain_minimises_the_trace_of_the_covariance(reading):
    x, P, z, H, R = reading
    K = KalmanFilter(x, P).update(z, H, R).K

    def trace(gain):
        A = np.eye(len(x)) - gain @ H
        return np.trace(A @ P @ A.T + gain @ R @ gain.T)

    for nudge in 1e-5 * np.random.default_rng(0).normal(size=(20, *K.shape)):
        assert min(trace(K + nudge), trace(K - nudge)) > trace(K)


def test_textbook_forms_of_the_gain_and_covariance_agree(reading):
    x, P, z, H, R = reading
    kf = KalmanFilter(x, P)
    step = kf.update(z, H, R)
    assert_allclose(step.K, kf.P @ H.T @ np.linalg.inv(R), atol=1e-11)
    assert_allclose(kf.P, (np.eye(len(x)) - step.K @ H) @ P, atol=1e-11)
    assert_allclose(kf.P, P - step.K @ step.S @ step.K.T, atol=1e-11)


@pytest.mark.parametrize("estimate", [filter_series, smooth_series])
def test_errors_are_unbiased_and_nees_is_in_its_chi_square_band(estimate):
    rng, runs, steps = np.random.default_rng(1), 250, 6
    truth = [rng.normal(size=(runs, 2))]
    for _ in range(steps):
        truth.append(truth[-1] @ F.T + rng.normal(size=(runs, 2)) @ np.linalg.cholesky(Q).T)
    truth = np.stack(truth[1:], axis=1)
    readings = truth @ H.T + np.sqrt(R) * rng.normal(size=(runs, steps, 1))
    results = [estimate(z, [0, 0], np.eye(2), F, Q, H, R) for z in readings]

    errors = np.array([run.x for run in results]) - truth
    whitened = np.linalg.solve(np.linalg.cholesky(results[0].P), errors[..., None])[..., 0]
    assert np.abs(whitened.mean(axis=0)).max() < 3.5 / np.sqrt(runs)
    low, high = chi2.interval(0.999, 2 * runs)
    nees = (whitened**2).sum(axis=(0, 2))
    assert ((low < nees) & (nees < high)).all()


def test_covariance_converges_to_the_riccati_solution():
    kf = KalmanFilter([0, 0], 100 * np.eye(2))
    for _ in range(100):
        kf.update(0, H, R)
        kf.predict(F, Q)
    assert_allclose(kf.P, solve_discrete_are(F.T, H.T, Q, R), rtol=1e-10)


def test_covariance_stays_symmetric_and_positive_where_the_short_form_fails():
    # Sharp measurements of a vague prior, in nearly the same direction.
    prior, r = 1e18 * np.eye(2), 1.0
    rows = np.array([[[1, 1e-9]], [[1, 1]]])
    kf, short = KalmanFilter([0, 0], prior), prior
    for row in rows:
        kf.update(0, row, r)
        gain = short @ row.T / (row @ short @ row.T + r)
        short = (np.eye(2) - gain @ row) @ short

    information = np.linalg.inv(prior) + rows[:, 0].T @ rows[:, 0] / r
    assert np.linalg.eigvalsh(short + short.T).min() <= 0
    assert_array_equal(kf.P, kf.P.T)
    assert np.linalg.eigvalsh(kf.P).min() > 0
    assert_allclose(kf.P, np.linalg.inv(information), rtol=1e-6)


def test_filterpy_agrees():
    kalman = pytest.importorskip("filterpy.kalman")
    rng = np.random.default_rng(2)
    B, u = np.array([[0.1], [0.5]]), np.array([0.3])
    ours, theirs = KalmanFilter([1, 2], np.eye(2)), kalman.KalmanFilter(2, 1)
    theirs.x = np.array([1.0, 2.0])
    for z in rng.normal(size=(30, 1)):
        ours.predict(F, Q, B, u)
        theirs.predict(u=u, B=B, F=F, Q=Q)
        step = ours.update(z, H, R)
        theirs.update(z, R=R, H=H)
        assert_allclose(ours.x, theirs.x)
        assert_allclose(ours.P, theirs.P)
        assert_allclose(step.K, theirs.K)
        assert step.log_likelihood == pytest.approx(theirs.log_likelihood)
