"""`unfolded`: three WMMSE updates from a learned start, with learned steps and momentum."""

from cfenv import Problem, Task
from cfenv.envs.batching import Batching
from cfenv.formulas.actions import decode
from cfenv.solvers.iterations import extrapolate, limit_power
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.actions import encode
from cfenv.tasks.layout import observed_problem

from .general.policy import General
from .graph.network import graph_action
from .layers import Weights, within

UPDATES = 3
# The step, the relief and the momentum with which the training of each update begins.
UNTRAINED = (1.8, 0.9, 0.1)


def refine(problem: Problem, precoders: Array, coefficients: Array) -> Array:
    """Precoders (K, N, N) after one update for each row of `coefficients`, (updates, 3).

    The first update has no momentum. Its entry says how much of no precoding is mixed into the
    start, as updates are slow to revive a stream that the start has switched off.
    """
    network = problem.network
    mixed = precoders + coefficients[0, 2] * network.no_precoding()
    previous = precoders = limit_power(mixed, network.max_power)
    for step, relief, momentum in coefficients.tolist():
        weights = network.weights
        if not problem.goal.is_weighted_sum:
            efficiency = problem.spectral_efficiency(precoders)
            weights = problem.goal.reference_weights(efficiency, weights, None)
        model = problem.quadratic_model(precoders, weights)
        settings = step, min(max(relief, 0), 1), momentum
        moved = extrapolate(problem, model, precoders, previous, settings, weights)
        previous, precoders = precoders, moved
    return precoders


class Unfolded(Batching):
    """The network "start" of `weights`, which is `gnn`'s or `general`'s, and then the updates."""

    def __init__(self, weights: Weights, task: Task, **architecture: object) -> None:
        self._start, self._coefficients = within("start", weights), weights["coefficients"]
        self._general = General(self._start, task) if "link_width" in architecture else None
        self._task = task

    def __call__(self, observation: Observation) -> Array:
        problem = observed_problem(observation, self._task)
        precoders = refine(problem, self.start(observation, problem), self._coefficients)
        return encode(self._task, precoders, network=problem.network)

    def start(self, observation: Observation, problem: Problem) -> Array:
        """The first precoders, (K, N, N), for an observation and the problem that it describes."""
        if self._general is not None:
            blocks = None if problem.estimates is None else problem.estimates[None]
            return self._general.precoders([problem.network], blocks)[0]
        action = graph_action(self._start, observation, self._task).astype(float)
        return decode(action, problem.network.max_power, self._task.ue_antennas)[0]
