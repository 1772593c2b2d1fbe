"""The simple form of a one-step task: the agent sets each UE's amplitudes in given directions."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from cfenv.envs.policies import require_precoders
from cfenv.formulas.actions import decode
from cfenv.formulas.algebra import adjoint, to_hermitian, to_real
from cfenv.support import meter
from cfenv.support.arrays import Array, Observation
from cfenv.support.validation import UnsupportedTask
from cfenv.tasks.layout import observed_problem
from cfenv.tasks.observer import converted, observation_of
from cfenv.tasks.task import Task

BOUND = 10.0


class Directions(NamedTuple):
    """What the agent sees of a drop, and what turns its answer into precoders."""

    observation: Array
    order: Array  # the UEs from the highest SE down, (..., K)
    eigenvectors: Array  # each UE's directions as columns, the strongest first, (..., K, N, N)

    def action(self, simple: Array) -> Array:
        """The ordinary action, (..., K N²), for a simple one, (..., K N)."""
        shape = self.eigenvectors.shape[:-1]
        numbers = in_order(simple.clip(-1, 1).reshape(shape), self.order.argsort()).astype(float)
        # −1 is silence, 0 an even share of the power, and 1 all of it.
        even = shape[-1] ** -0.5
        change = numbers * np.where(numbers > 0, 1 - even, even)
        matrices = (self.eigenvectors * change[..., None, :]) @ adjoint(self.eigenvectors)
        return to_real(matrices).astype(np.float32).reshape(*shape[:-2], -1)

    def nearest(self, ordinary: Array) -> Array:
        """The simple action, (K N,), that puts an ordinary one's power into each direction."""
        ues, antennas, _ = self.eigenvectors.shape
        shapes, even = decode(ordinary.astype(float), np.ones(ues), antennas)[0], antennas**-0.5
        change = np.linalg.norm(adjoint(self.eigenvectors) @ shapes, axis=-1) - even
        numbers = change / np.where(change > 0, 1 - even or 1, even)
        return numbers[self.order].clip(-1, 1).astype(np.float32).ravel()


def in_order(rows: Array, order: Array) -> Array:
    """The UEs' `rows`, (..., K, width), in the `order`, (..., K)."""
    return rows[order] if order.ndim == 1 else rows[np.arange(len(order))[:, None], order]


class SimpleUplink:
    """The simple spaces of a task, and the way to them from its ordinary observations."""

    # The ordinary interface that `read` needs.
    observation, action = "full", "precoders"

    def __init__(self, task: Task) -> None:
        if not task.dynamics.is_still or task.joint_pilots:
            field = "joint_pilots" if task.joint_pilots else "dynamics"
            raise UnsupportedTask(
                f"{task.stated(field)}, which has no simple form here: "
                "use CellFreeUplink-v0, or CellFreeTrafficSimple-v0 for traffic"
            )
        require_precoders(task)
        self.task, self._compact = task, task.replace(observation="compact", episode_length=1)
        self._has_weights = task.weights != 1.0 or task.weight_range is not None
        self._width = task.ue_antennas + 1 + self._has_weights
        size = task.num_ues * self._width
        self.observation_space = spaces.Box(-BOUND, BOUND, (size,), np.float32)
        self.action_space = spaces.Box(-1.0, 1.0, (task.num_ues * task.ue_antennas,), np.float32)

    def read(self, observation: Observation) -> Directions:
        """The simple view of a full observation."""
        with meter.free_of_charge():
            problem = observed_problem(observation, self.task)
        efficiency = problem.spectral_efficiency(problem.network.no_precoding())
        if self.task.knowledge.is_exact:
            return self.view(observation_of(problem, self._compact), efficiency)
        # The environment sums up what is shown, and not the best guess that the problem holds.
        return self.view(converted(observation, self.task, self._compact), efficiency)

    def view(self, compact: Observation, efficiency: Array) -> Directions:
        """The view of compact observations, given each UE's SE without precoding, (..., K)."""
        assert isinstance(compact, dict)
        shape = *efficiency.shape, self.task.ue_antennas, self.task.ue_antennas
        matrices = compact.get("estimate_correlation", compact["transmit_correlation"])
        values, vectors = np.linalg.eigh(to_hermitian(matrices.reshape(shape)))
        order = np.argsort(-efficiency, kind="stable")
        columns = [values[..., ::-1], np.log(np.maximum(efficiency, 1e-4))[..., None]]
        columns += [compact["weights"][..., None]] * self._has_weights
        rows = in_order(np.concatenate(columns, -1), order).clip(-BOUND, BOUND).astype(np.float32)
        return Directions(rows.reshape(*shape[:-3], -1), order, vectors[..., ::-1])

    def is_unscaled(self, observations: Array) -> bool:
        """Whether observations are as we give them: each UE's shares sum to 1. NaN passes.

        A UE that no AP hears has no shares. Scaling can make all UEs look like that.
        """
        shares = observations.reshape(-1, self._width)[:, : self.task.ue_antennas]
        unheard = (abs(shares) < 1e-9).all(-1)
        is_wrong = (abs(shares.sum(-1) - 1) > 1e-4) | (shares < -1e-4).any(-1)
        return not unheard.all() and not (is_wrong & ~unheard).any()
