"""What tuning with truth and tuning without it have in common."""

from __future__ import annotations

import abc
import functools
import math
from typing import NamedTuple

import numpy as np

from kf_node.arrays import Matrix
from kf_node.offline.tuning import scoring
from kf_node.offline.tuning.problem import Problem
from kf_node.offline.tuning.scoring import Fit, Prior, Terms

_PRIOR_DEVIATION = 1.5  # of a factor's logarithm: a config is usually right within 5 times
_BOUND = math.log(1e4)
_STEPS = 6


class Judgement(NamedTuple):
    """What the held-out data says of the tuned values."""

    is_gain: bool
    figures: list[str]


class Method(abc.ABC):
    """Fits the logarithms of the factors, and judges the result against the original."""

    significance = 2.0  # standard errors by which a knob must move, or else be put back

    def __init__(self, original: Problem) -> None:
        self.floored: set[int] = set()  # knobs that may only rise
        self._free = np.isin(np.arange(len(original.centre)), list(original.turnable))
        self._precision = np.eye(len(self._free)) / _PRIOR_DEVIATION**2

    @abc.abstractmethod
    def terms(self, problem: Problem, logs: Matrix) -> Terms:
        """Return what is to be minimised."""

    @abc.abstractmethod
    def judge(self, tuned: Problem) -> Judgement:
        """Compare the real filter's run with the tuned values to its run with the original ones."""

    def fit(self, problem: Problem) -> Fit:
        """Return the best logarithms."""
        return self.pruned(problem, self.minimise(problem, problem.centre))

    def minimise(
        self, problem: Problem, start: Matrix, fixed: Matrix | None = None, steps: int = _STEPS
    ) -> Fit:
        """Descend from a start, leaving the `fixed` knobs as the config has them."""
        lowest, highest = np.full((2, len(start)), [[-_BOUND], [_BOUND]])
        lowest[list(self.floored)] = 0.0
        free = self._free if fixed is None else self._free & ~fixed
        start, prior = (
            np.clip(start, lowest, highest) * free,
            Prior(self._precision, lowest, highest),
        )
        return scoring.minimise(functools.partial(self.terms, problem), start, free, prior, steps)

    def pruned(self, problem: Problem, fit: Fit) -> Fit:
        """Put back each knob whose move the data does not bear out, and let the rest adjust."""
        logs, P = fit.logs, np.linalg.inv(fit.information + self._precision)
        fixed = logs == 0
        # One at a time: of two knobs that can stand in for each other, one is still needed.
        while not fixed.all():
            evidence = np.abs(logs) / np.sqrt(np.where(fixed, 1.0, P.diagonal()))
            j = int(np.where(fixed, np.inf, evidence).argmin())
            if evidence[j] >= self.significance:
                return fit._replace(logs=self.minimise(problem, logs, fixed, steps=3).logs)
            gain = P[j] / P[j, j]
            logs, P, fixed[j] = logs - gain * logs[j], P - np.outer(gain, P[j]), True
        return fit._replace(logs=np.zeros(len(logs)))

    def deviations(self, fit: Fit) -> Matrix:
        """Return the standard error of each logarithm, with only the others held by the prior."""
        precision = 1 / np.linalg.inv(fit.information + self._precision).diagonal()
        return np.asarray(np.maximum(precision - self._precision.diagonal(), 1e-6) ** -0.5)


def rms(values: Matrix) -> float:
    """Return the root mean square, or 0 of nothing."""
    return math.sqrt(values @ values / (len(values) or 1))
