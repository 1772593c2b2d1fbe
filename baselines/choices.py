"""L-BFGS on the precoders together with the fronthaul's bits, or with pilots of any shape."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cfenv import Problem
from cfenv.formulas.algebra import squared_norm
from cfenv.receivers.pilot_matrices import orthogonal_matrices, pilot_energy
from cfenv.solvers import quasi_newton
from cfenv.solvers.ascent import rescaled_steps, rough_solution, through_stages
from cfenv.solvers.wmmse import Solution, counted
from cfenv.support.arrays import Array
from cfenv.support.validation import unknown, whole_number

from .pilots import joint_ascent, separated_pilots

SMOOTH_CHOICES = ("bits", "pilot_matrices")
# No bits and a silent direction are stationary, so a start keeps this far from both.
_NUDGE, _LEAK = 0.05, 0.2


@counted
def choice_ascent(
    problem: Problem, choices: Sequence[str], evaluations: int = 100, seed: int = 0
) -> Solution:
    """L-BFGS on the precoders and on the decisions "bits" or "pilot_matrices", or on both.

    Bits start from the reference's rule. Pilot matrices start near the best orthogonal pilots that
    `joint_ascent` finds, and their gradient needs torch.

    Args:
        problem: a network under LSFD, from `cfenv.make_problem`.
        choices: the names of the decisions to make beside the precoders.
        evaluations: the most gradients that it computes for those.
        seed: any other than 0 gives a random start.

    Returns:
        The precoders, and the other decisions as its `choices`.
    """
    for name in set(choices) - set(SMOOTH_CHOICES):
        raise unknown("choice", name, SMOOTH_CHOICES)
    budget, start = whole_number("evaluations", evaluations, 1), _start(problem, choices, seed)
    balls = _Balls(problem, start)

    def objective(point: Array) -> float:
        decision = balls.decision(point)
        precoders = decision.pop("precoders")
        return problem.with_choices(**decision).objective(precoders)

    def climb(stage: Problem, origin: Array, continued: bool) -> Solution:
        def value_and_slope(point: Array) -> tuple[float, Array]:
            decision = balls.decision(point)
            precoders = decision.pop("precoders")
            chosen = stage.with_choices(**decision)
            efficiency, slopes = chosen.choice_gradient(precoders)
            return chosen.value(efficiency, precoders), balls.slope(point, slopes)

        slack = 0.0 if continued or "pilot_matrices" in choices else _NUDGE
        point, history = quasi_newton.climb(value_and_slope, balls.frame(origin), slack, budget)
        return Solution(point, np.array(history), "max_iterations")

    found = through_stages(problem, balls.point(start), climb, objective)
    decision = balls.decision(found.precoders)
    return replace(found, precoders=decision.pop("precoders"), choices=decision)


def _start(problem: Problem, choices: Sequence[str], seed: int) -> dict[str, Array]:
    network, start = problem.network, {}
    if "bits" in choices:
        if problem.bits is None or problem.fronthaul_bits is None:
            raise ValueError("choices has 'bits', but there are none: set fronthaul_bits")
        even = problem.fronthaul_bits / network.num_ues
        start["bits"] = (1 - _NUDGE) * problem.bits + _NUDGE * even
        if seed:
            shares = np.random.default_rng(seed).dirichlet(
                np.ones(network.num_ues), network.num_aps
            )
            start["bits"] = (start["bits"] + problem.fronthaul_bits * shares) / 2
    if "pilot_matrices" in choices and "pilot_gradient" in problem.receiver.supports:
        best = joint_ascent(problem, seed=seed)
        pilots = _leaking(orthogonal_matrices(network, best.pilot_precoders))
        return start | {"precoders": best.precoders, "pilot_matrices": pilots}
    if "pilot_matrices" in choices:
        problem = problem.with_pilot_precoders(separated_pilots(network))
        start["pilot_matrices"] = _leaking(orthogonal_matrices(problem.network))
    rough = rough_solution(problem, quick=True)
    return start | {"precoders": (1 - _NUDGE) * rough + _NUDGE * network.no_precoding()}


def _leaking(pilots: Array) -> Array:
    """Pilots (K, N, τ_p) that overlap a little, as orthogonal ones are stationary."""
    count, _, length = pilots.shape
    mixing = np.random.default_rng(0).standard_normal((count, length, 2 * length)).view(complex)
    mixed = pilots + pilots @ mixing * (_LEAK / np.sqrt(2 * length))
    return mixed * np.sqrt(squared_norm(pilots) / (squared_norm(mixed) + 1e-300))[:, None, None]


class _Balls:
    """A decision as square matrices of one size and of norm at most 1, for `quasi_newton`.

    Each UE has one for its precoder and one for its pilot, and each AP one for the square roots
    of its shares. They are padded with zeros, whose slope is zero.
    """

    def __init__(self, problem: Problem, like: dict[str, Array]) -> None:
        network, self._budget = problem.network, problem.fronthaul_bits or 1.0
        self._scales = {
            "precoders": np.sqrt(network.max_power)[:, None, None],
            "pilot_matrices": np.sqrt(pilot_energy(network))[:, None, None],
        }
        self._shapes = {name: value.shape for name, value in like.items()}
        ends = np.cumsum([len(value) for value in like.values()]).tolist()
        self._rows = dict(zip(like, map(slice, [0, *ends], ends), strict=False))
        self._side = max(
            math.isqrt(shape[-1] - 1) + 1 if name == "bits" else shape[-1]
            for name, shape in self._shapes.items()
        )

    def point(self, decision: dict[str, Array]) -> Array:
        """The matrices, (count, side, side)."""
        return self._join(
            {
                name: np.sqrt(value / self._budget)
                if name == "bits"
                else value / self._scales[name]
                for name, value in decision.items()
            }
        )

    def decision(self, point: Array) -> dict[str, Array]:
        """The inverse of `point`."""
        return {
            name: self._budget * part.real**2 if name == "bits" else self._scales[name] * part
            for name, part in self._parts(point).items()
        }

    def slope(self, point: Array, slopes: dict[str, Array]) -> Array:
        """The gradient in the matrices, from those in the decision."""
        return self._join(
            {
                name: slopes[name]
                * (2 * self._budget * part.real if name == "bits" else self._scales[name])
                for name, part in self._parts(point).items()
            }
        )

    def frame(self, origin: Array) -> quasi_newton.Frame:
        """Steps from `origin`, which for pilots follow their singular values."""
        left, right = np.zeros((2, *origin.shape), complex) + np.eye(self._side)
        if (rows := self._rows.get("pilot_matrices")) is not None:
            antennas = self._shapes["pilot_matrices"][1]
            own, right[rows] = rescaled_steps(origin[rows, :antennas])
            left[rows, :antennas, :antennas] = own
        return quasi_newton.Frame(origin, left, right)

    def _parts(self, point: Array) -> dict[str, Array]:
        """Views of the entries in use."""
        parts = {}
        for name, rows in self._rows.items():
            count, *sizes = self._shapes[name]
            own = point[rows].reshape(count, -1) if name == "bits" else point[rows]
            parts[name] = own[(slice(None), *map(slice, sizes))]
        return parts

    def _join(self, parts: dict[str, Array]) -> Array:
        point = np.zeros((sum(map(len, parts.values())), self._side, self._side), complex)
        for name, view in self._parts(point).items():
            view[:] = parts[name]
        return point
