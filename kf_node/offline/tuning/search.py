"""Alternates between running the real filter and fitting its linearised run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kf_node.fusion.assembly import Assembly
from kf_node.offline.tuning.by_likelihood import ByLikelihood
from kf_node.offline.tuning.by_truth import ByTruth
from kf_node.offline.tuning.knobs import Knob, knobs_of, rounded
from kf_node.offline.tuning.logs import Log
from kf_node.offline.tuning.method import Judgement, Method
from kf_node.offline.tuning.problem import Problem
from kf_node.offline.tuning.trial import Trial
from kf_node.state import POSITION

# Work is counted, never timed, so that every machine gives the same answer.
MOST_WORK = 8e6  # in one run over the logs, which bounds memory too
_WORK_OF_ROUNDS = 4e6
_MOST_ROUNDS = 4
_SETTLED = 0.7  # a change of logarithm too small to alter what the gate does
_LOCKED_OUT = 0.1  # the share of a sensor's readings rejected in a run that says little
_SOLUTIONS_A_ROUND = 80  # typically; only the progress bar depends on it


class Finding(NamedTuple):
    """What the data says of one knob."""

    knob: Knob
    factor: float
    deviation: float  # of the factor's logarithm
    is_floored: bool


class Tuned(NamedTuple):
    """The best values found, and whether they held up. There is no judgement if none moved."""

    findings: list[Finding]
    judgement: Judgement | None


def work_per_reading(assembly: Assembly) -> float:
    """Return the work of a step, which for a few states is nearly all overhead."""
    return max(assembly.layout.size, 8) ** 2


def search(
    assembly: Assembly, logs: Sequence[Log], has_truth: bool, progress: Callable[[float], None]
) -> Tuned:
    """Tune the noise of a config. `progress` is told the share that is done."""
    knobs = knobs_of(assembly)
    work = work_per_reading(assembly) * sum(log.size for log in logs)
    rounds = int(np.clip(_WORK_OF_ROUNDS // work, 1, _MOST_ROUNDS))
    done = 0.0

    def tick() -> None:
        nonlocal done
        progress(done := done + (1 - done) * 2 / (rounds * _SOLUTIONS_A_ROUND))

    def run(factors: list[float], free: list[int]) -> Problem:
        return Problem(Trial(assembly.settings, knobs, factors), logs, free, tick)

    factors = [1.0] * len(knobs)
    problem = run(factors, list(range(len(knobs))))
    free, axes = sorted(problem.turnable), len(assembly.layout.indices(POSITION))
    method: Method = ByTruth(problem, axes) if has_truth else ByLikelihood(problem)
    for count in range(1, _MOST_ROUNDS + 1):
        fit = method.fit(problem)
        factors = [rounded(factor) for factor in np.exp(fit.logs).tolist()]
        change = np.abs(np.log(factors) - problem.centre).max(initial=0.0)
        rounds += problem.rejected_share() > _LOCKED_OUT
        is_last = change < _SETTLED or count >= min(rounds, _MOST_ROUNDS)
        if change:
            del problem  # the largest thing in memory
            problem = run(factors, [] if is_last else free)
        if is_last:
            break
    deviations = method.deviations(fit)
    findings = [Finding(knobs[j], factors[j], deviations[j], j in method.floored) for j in free]
    return Tuned(findings, method.judge(problem) if problem.centre.any() else None)
