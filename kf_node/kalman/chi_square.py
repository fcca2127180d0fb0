"""Chi-square quantiles for gating. SciPy has them, but would cost the node too much memory."""

import functools
import math


@functools.lru_cache(maxsize=1024)
def quantile(probability: float, dof: int) -> float:
    """Give the value that a chi-square variable stays below with this probability."""
    if not 0 <= probability <= 1:
        raise ValueError(f"probability must be between 0 and 1, not {probability}")
    if dof < 1 or dof != int(dof):
        raise ValueError(f"dof must be a whole number above 0, not {dof}")
    if probability in (0, 1):
        return math.inf if probability else 0.0
    low, high = 0.0, float(dof)
    while _is_below_quantile(high, probability, dof):
        low, high = high, 2 * high
    while low < (middle := (low + high) / 2) < high:
        if _is_below_quantile(middle, probability, dof):
            low = middle
        else:
            high = middle
    return high


def _is_below_quantile(value: float, probability: float, dof: int) -> bool:
    # Summing the smaller tail keeps the digits of a probability near 0 or 1.
    if value < dof:
        return _lower_tail(value, dof) < probability
    return _upper_tail(value, dof) > 1 - probability


def _lower_tail(value: float, dof: int) -> float:
    total = 0.0
    while total + (term := _step(value, dof)) > total:
        total += term
        dof += 2
    return total


def _upper_tail(value: float, dof: int) -> float:
    odd = int(dof) % 2
    first = math.erfc(math.sqrt(value / 2)) if odd else 0.0
    return first + sum(_step(value, fewer) for fewer in range(odd, int(dof), 2))


def _step(value: float, dof: int) -> float:
    """The probability that moves above the value when two degrees of freedom are added."""
    return math.exp(
        dof / 2 * (math.log(value) - math.log(2)) - value / 2 - math.lgamma(dof / 2 + 1)
    )
