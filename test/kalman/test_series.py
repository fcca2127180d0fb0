"""filter_series and smooth_series."""

import numpy as np
import pytest
from linear_problems import (
    assert_same_covariance,
    condition_jointly,
    random_covariance,
    random_problem,
)
from numpy.testing import assert_allclose, assert_array_equal

from kf_node import filter_series, smooth_series
from kf_node.kalman import NumericalError

pytestmark = pytest.mark.usefixtures("backend")
both = pytest.mark.parametrize("estimate", [filter_series, smooth_series])


def assert_smoother_equals_batch(problem, tolerance=1e-8):
    run = smooth_series(**problem)
    x, P, log_likelihood = condition_jointly(**problem)
    assert_allclose(run.x, x, atol=tolerance)
    assert_allclose(run.P, P, atol=tolerance)
    assert_array_equal(run.P, run.P.swapaxes(1, 2))
    assert run.log_likelihood == pytest.approx(log_likelihood)


@pytest.mark.parametrize("missing", [0, 0.5])
def test_filter_conditions_each_state_on_the_measurements_so_far(missing):
    problem = random_problem(0, missing=missing)
    run = filter_series(**problem)
    for k in range(8):
        z = problem["z"].copy()
        z[k + 1 :] = np.nan
        x, P, log_likelihood = condition_jointly(**{**problem, "z": z})
        assert_allclose(run.x[k], x[k], atol=1e-9)
        assert_allclose(run.P[k], P[k], atol=1e-9)
    assert run.log_likelihood == pytest.approx(log_likelihood)


@pytest.mark.parametrize("missing", [0, 0.5])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 5), (4, 3), (15, 6), (37, 9)])
def test_smoother_conditions_each_state_on_all_measurements(n, m, missing):
    assert_smoother_equals_batch(random_problem(n, steps=5, n=n, m=m, missing=missing), 1e-7)


def test_smoother_copes_with_states_known_exactly():
    problem = random_problem(1)
    problem["P0"][1] = problem["P0"][:, 1] = problem["G"][:, 1] = 0
    problem["F"][:, 1] = [0, 1, 0, 0]
    assert_smoother_equals_batch(problem)
    assert not smooth_series(**problem).P[:, 1].any()


@pytest.mark.parametrize("rank", [0, 1, 3, 5])
@pytest.mark.parametrize("seed", range(10))
def test_smoother_copes_without_process_noise(seed, rank):
    rng, problem = np.random.default_rng(seed), random_problem(seed, n=5)
    problem["F"] = np.eye(5) + 0.3 * problem["F"]
    problem["P0"] = random_covariance(rng, 5, rank)
    problem["Q"] *= 0
    assert_smoother_equals_batch(problem)


@pytest.mark.parametrize("seed", range(10))
def test_smoother_copes_when_a_noiseless_state_collapses_onto_fewer_dimensions(seed):
    problem = random_problem(seed, steps=12, n=6)
    problem["Q"] *= 0
    assert_smoother_equals_batch(problem, 1e-4)


def test_reset_by_a_zero_row_and_huge_noise_splits_the_series():
    z = np.random.default_rng(0).normal(size=10) + np.repeat([0, 1000], 5)
    F, Q = np.ones(10), np.zeros(10)
    F[5], Q[5] = 0, 1e12
    run = smooth_series(z, 0, 1e12, F, Q, 1, 1)
    assert_allclose(run.x[:, 0], np.repeat([z[:5].mean(), z[5:].mean()], 5))
    assert_allclose(run.P, 1 / 5)


def test_smoother_from_a_vague_start_fits_the_least_squares_line():
    z, t = np.random.default_rng(0).normal(size=20), np.arange(20)
    run = smooth_series(
        z, [0, 0], 1e10 * np.eye(2), [[1, 1], [0, 1]], np.zeros((2, 2)), [[1, 0]], 1
    )
    (slope, start), P = np.polyfit(t, z, 1, cov="unscaled")
    assert_allclose(run.x[0], [start, slope], atol=1e-5)
    assert_same_covariance(run.P[0], P[::-1, ::-1], 1e-4)


@both
def test_units_do_not_matter(estimate):
    p, scale = random_problem(2, missing=0.3), np.array([1e-6, 1, 1e6, 1e-3])
    column = scale[:, None]
    scaled = {"x0": scale * p["x0"], "P0": column * p["P0"] * scale, "F": column * p["F"] / scale}
    scaled |= {"H": p["H"] / scale, "B": column * p["B"], "G": column * p["G"]}
    run, expected = estimate(**{**p, **scaled}), estimate(**p)
    assert_allclose(run.x / scale, expected.x, atol=1e-9)
    assert_same_covariance(run.P / column / scale, expected.P, 1e-9)


@both
def test_variance_may_decay_until_it_underflows(estimate):
    run = estimate(np.ones(200), 0, 1, 0.1, 0, 1, 1)
    assert np.isfinite(run.x).all()
    assert run.P[-1] == 0


@both
@pytest.mark.parametrize("name", "FQHRBuG")
def test_constant_argument_equals_its_repetition(estimate, name):
    problem = random_problem(3)
    constant = problem[name][0]
    expected = estimate(**{**problem, name: np.array([constant] * 8)})
    for value in (constant, constant.tolist(), np.broadcast_to(constant, problem[name].shape)):
        assert_allclose(estimate(**{**problem, name: value}).x, expected.x, atol=1e-12)


def test_scalar_problem_takes_numbers_and_flat_lists():
    run = filter_series([2, np.nan, 8], 0, 1, 1, 0, 1, [1, 1, 0.5], u=[0, 1, 2])
    assert_allclose(run.x, [[1], [2], [6]])
    assert_allclose(run.P, [[[0.5]], [[0.5]], [[0.25]]])


@both
@pytest.mark.parametrize("F", [np.eye(2), np.empty((0, 2, 2))])
@pytest.mark.parametrize("z", [[], np.empty((0, 2))])
def test_empty_series_gives_an_empty_run(estimate, z, F):
    run = estimate(z, [0, 0], np.eye(2), F, np.eye(2), np.eye(2), np.eye(2))
    assert (run.x.shape, run.P.shape, run.log_likelihood) == ((0, 2), (0, 2, 2), 0)


@both
def test_arguments_are_not_modified(estimate):
    problem = random_problem(4, missing=0.3)
    estimate(**problem)
    np.testing.assert_equal(problem, random_problem(4, missing=0.3))


@pytest.mark.parametrize("name", ["z", "x0", "P0", *"FQHRBuG"])
def test_infinity_or_a_wrong_shape_is_named(name):
    problem = random_problem(5)
    problem[name].flat[-2] = np.inf
    with pytest.raises(ValueError, match=rf"^{name}(\[7\])? must be finite"):
        filter_series(**problem)
    problem[name] = np.ones((5, 5, 5))
    with pytest.raises(ValueError, match=rf"^{name} must have shape"):
        filter_series(**problem)


@pytest.mark.parametrize("name", "QR")
@pytest.mark.parametrize(
    ("matrix", "rule"),
    [
        (np.tri(3), "be symmetric"),
        (np.diag([1, -1e-20, 1]), "have no negative variance"),
        (1.6 * np.eye(3) - 0.6, "be positive semi-definite"),
    ],
)
def test_bad_covariance_deep_in_a_stack_is_found(name, matrix, rule):
    problem = random_problem(6, steps=50)
    problem[name][41] = matrix
    with pytest.raises(ValueError, match=rf"^{name}\[41\] must {rule}"):
        filter_series(**problem)


def test_numerical_failure_names_its_step():
    with pytest.raises(NumericalError, match=r"^step 2: S = "):
        filter_series([1, 1, 1], 0, 0, 1, 0, 1, [1, 1, 0])
    with pytest.raises(NumericalError, match=r"^step 1: .* not finite"):
        filter_series([np.nan] * 3, 0, 1, 1e100, 0, 1, 1)
