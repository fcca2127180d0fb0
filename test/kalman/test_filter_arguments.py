"""What KalmanFilter accepts, what it refuses, and what it leaves alone."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kf_node import KalmanFilter
from kf_node.kalman import NumericalError

pytestmark = pytest.mark.usefixtures("backend")

I = np.eye(2)
PREDICT = {"F": I, "Q": I, "B": I, "u": [1, 2], "G": I}
UPDATE = {"z": [1, 2], "H": I, "R": I}

BAD_VECTORS = [[1, 2, 3], [[1], [2]], 1, [1, np.inf], ["1", "2"], [1j, 0], None]
BAD_MATRICES = [np.eye(3), [1, 1], 1, [[1, 0], [0]], [[1, np.nan], [0, 1]], "I", 1j * I]
BAD_COVARIANCES = [
    *BAD_MATRICES,
    [[1, 0.5], [0, 1]],
    [[1, 2], [2, 1]],
    [[1, 0], [0, -1e-30]],
    [[1e12, 1.1], [1.1, 1e-12]],
    [[0, 1e-9], [1e-9, 1]],
    [[1, np.inf], [np.inf, 1]],
    None,
]
BAD = {
    **dict.fromkeys("FBGH", BAD_MATRICES),
    **dict.fromkeys("QR", BAD_COVARIANCES),
    "u": [*BAD_VECTORS, [np.nan, 0]],
    "z": BAD_VECTORS,
}


@pytest.fixture
def kf():
    return KalmanFilter([3, 4], [[2, 1], [1, 2]])


def assert_unchanged(kf):
    assert kf.x.tolist() == [3, 4]
    assert kf.P.tolist() == [[2, 1], [1, 2]]


@pytest.mark.filterwarnings("ignore:Creating an ndarray from ragged")
@pytest.mark.parametrize("name", BAD)
def test_bad_argument_is_named_and_changes_nothing(kf, name):
    call, good = (kf.predict, PREDICT) if name in PREDICT else (kf.update, UPDATE)
    for value in BAD[name]:
        with pytest.raises(ValueError, match=rf"^{name} must"):
            call(**{**good, name: value})
        assert_unchanged(kf)


@pytest.mark.parametrize(
    ("x0", "P0", "name"),
    [([], [], "x0"), (I, I, "x0"), ([np.nan, 0], I, "x0"), ([0, 0], -I, "P0"), ([0], I, "P0")],
)
def test_bad_start_is_named(x0, P0, name):
    with pytest.raises(ValueError, match=rf"^{name} must"):
        KalmanFilter(x0, P0)


def test_step_without_a_usable_result_changes_nothing(kf):
    with pytest.raises(NumericalError, match="not finite"):
        kf.predict(1e200 * I, I)
    with pytest.raises(NumericalError, match="not positive definite"):
        kf.update([1, 1], [[1, 0], [1, 0]], 0 * I)
    with pytest.raises(NumericalError, match="not finite"):
        kf.update([1e200, 0], I, I)
    assert_unchanged(kf)


def test_numbers_stand_for_one_by_one_matrices():
    kf = KalmanFilter(1, 3)
    kf.predict(1, 0.25, B=2, u=np.float32(0.5), G=2)
    step = kf.update(4, 1, np.array(4))
    assert_allclose([kf.x[0], kf.P[0, 0], step.K[0, 0], step.nis], [3, 2, 0.5, 0.5])


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        list,
        np.asfortranarray,
        lambda a: a.astype(int),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: np.repeat(a[::-1], 2, axis=-1)[::-1, ..., ::2] if a.ndim > 1 else a[::-1][::-1],
        lambda a: np.frombuffer(b"\0" + a.tobytes(), offset=1).reshape(a.shape),
    ],
)
def test_layout_and_type_of_an_array_do_not_matter(kf, convert):
    F, C, v = np.array([[1.0, 2], [3, 4]]), np.array([[2.0, 1], [1, 3]]), np.array([5.0, 6])
    other = copy.deepcopy(kf)
    kf.predict(F, C, F, v, F)
    kf.update(v, F, C)
    other.predict(*map(convert, (F, C, F, v, F)))
    other.update(*map(convert, (v, F, C)))
    assert_allclose(other.x, kf.x, rtol=1e-11)
    assert_allclose(other.P, kf.P, rtol=1e-11)


def test_control_without_a_matrix_is_added_to_the_state(kf):
    kf.predict(I, I, u=[1, -1])
    assert kf.x.tolist() == [4, 3]


def test_singular_and_slightly_asymmetric_covariances_are_accepted(kf):
    kf.predict(I, [[1e-12, 1], [1 + 1e-15, 1e12]])
    kf.predict(I, 0 * I)
    assert_array_equal(kf.P, kf.P.T)
    kf.update(7, [[1, 0]], 0)
    assert (kf.x[0], kf.P[0, 0]) == pytest.approx((7, 0))


@pytest.mark.parametrize("z", [[np.nan, 5], np.ma.array([9, 5], mask=[True, False])])
def test_missing_component_is_left_out(kf, z):
    R, alone = np.array([[1, 0.5], [0.5, 3]]), copy.deepcopy(kf)
    expected = alone.update(5, [[0, 1]], 3)
    step = kf.update(z, I, R)
    assert_allclose(kf.x, alone.x)
    assert_allclose(kf.P, alone.P)
    assert_allclose(step.predicted, [3, 4])
    assert_allclose(step.residual, [np.nan, 1])
    assert_allclose(step.S, [[3, 1.5], [1.5, 5]])
    assert_allclose(step.K, np.hstack([np.zeros((2, 1)), expected.K]))
    assert step.log_likelihood == pytest.approx(expected.log_likelihood)


@pytest.mark.parametrize("reading", [([np.nan, np.nan], I, I), ([], [], [])])
def test_reading_with_nothing_in_it_changes_nothing(kf, reading):
    step = kf.update(*reading)
    assert (step.nis, step.log_likelihood) == (0, 0)
    assert_unchanged(kf)


def test_arrays_are_neither_shared_nor_modified():
    x, C = np.ones(2), np.eye(2)
    kf = KalmanFilter(x, C)
    kept = [kf.x, kf.P]
    kf.predict(C, C, C, x, C)
    kept += [*kf.update(x, C, C)[:4], kf.x, kf.P]
    kf.x, kf.P = x, C
    assert not any(np.shares_memory(a, b) for a in (*kept, kf.x, kf.P) for b in (x, C))
    assert x.tolist() == kept[0].tolist() == [1, 1]
    assert C.tolist() == kept[1].tolist() == [[1, 0], [0, 1]]


def test_assigned_belief_is_checked(kf):
    with pytest.raises(ValueError, match=r"^x must have shape \(2,\), not \(3,\)"):
        kf.x = [1, 2, 3]
    with pytest.raises(ValueError, match=r"^P must be symmetric"):
        kf.P = [[1, 1], [0, 1]]
    assert_unchanged(pickle.loads(pickle.dumps(kf)))
