"""What tuning with truth and tuning without it have in common."""

from __future__ import annotations

import abc
import functools
import math
from typing import NamedTuple

import numpy as np

from kf_node.arrays import Matrix
from kf_node.offline.tuning import scoring
from kf_node.offline.tuning.problem import Mask, Problem
from kf_node.offline.tuning.scoring import Fit, Prior, Terms

_PRIOR_DEVIATION = 1.5  # of a factor's logarithm: a config is usually right within 5 times
_BOUND = math.log(1e4)
_DETERMINED = 0.5  # a standard error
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
        return self.pruned(problem, self.minimise(problem))

    def second_choice(self) -> Matrix | None:
        """Return logarithms to try when the best fit does not hold up, if there are any."""
        return None

    def minimise(self, problem: Problem, start: Matrix | None = None) -> Fit:
        """Descend, by default from the values that the filter was run with."""
        start = problem.centre if start is None else start
        return self._descend(problem, start, self._free, self._precision, _STEPS)

    def _descend(
        self, problem: Problem, start: Matrix, free: Mask, precision: Matrix, steps: int
    ) -> Fit:
        lowest, highest = np.full((2, len(start)), [[-_BOUND], [_BOUND]])
        lowest[list(self.floored)] = 0.0
        start, prior = np.clip(start, lowest, highest) * free, Prior(precision, lowest, highest)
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
                # Where the data suffices, a config that was far off should leave no bias.
                precision = self._precision * np.where(self.deviations(fit) < _DETERMINED, 0.1, 1)
                return fit._replace(logs=self._descend(problem, logs, ~fixed, precision, 3).logs)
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
