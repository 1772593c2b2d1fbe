"""The precoders of a task whose action leaves them to its solver."""

from typing import cast

from cfenv.receivers.problem import Problem
from cfenv.receivers.rules import Rules
from cfenv.solvers.ascent import gradient_ascent
from cfenv.solvers.wmmse import iwmmse
from cfenv.support import meter
from cfenv.support.arrays import Array

_SAMPLES = 256


def solved(problem: Problem) -> Array:
    """The task's solver's precoders, (K, N, N). It never sees the samples behind the reward."""
    task = cast(Rules, problem.task)
    if task.solver == "no-precoding":
        return problem.network.no_precoding()
    meter.note_solver()
    if problem.receiver.is_sampled:
        problem = task.problem(problem.own_network, samples=_SAMPLES).under(problem.chosen)
    return (iwmmse if task.solver == "iwmmse" else gradient_ascent)(problem).precoders
