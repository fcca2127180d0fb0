import math

import pytest
from scipy.stats import chi2

from kf_node.kalman.chi_square import quantile


@pytest.mark.parametrize("dof", [1, 2, 3, 6, 15, 100, 601])
def test_quantile_agrees_with_scipy(dof):
    for probability in (1e-12, 0.001, 0.3, 0.5, 0.6, 0.95, 0.999, 1 - 1e-12):
        assert quantile(probability, dof) == pytest.approx(chi2.ppf(probability, dof), 1e-9, 0)


def test_certainty_has_no_limit():
    assert (quantile(0, 3), quantile(1, 3)) == (0, math.inf)


@pytest.mark.parametrize(
    ("probability", "dof", "name"),
    [(1.1, 1, "probability"), (math.nan, 1, "probability"), (0.5, 0, "dof"), (0.5, 1.5, "dof")],
)
def test_impossible_arguments_are_named(probability, dof, name):
    with pytest.raises(ValueError, match=name):
        quantile(probability, dof)
