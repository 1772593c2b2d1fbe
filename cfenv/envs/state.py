"""What a batch of episodes holds, as the dynamics and the observations see it."""

from typing import Any

import numpy as np

from cfenv.arrays import Array
from cfenv.envs.task import Task
from cfenv.radio.batch import NetworkBatch
from cfenv.receivers import Problem, make_problem
from cfenv.validation import check_shapes


class EpisodeState:
    """B independent episodes of one task, each in one row of these arrays.

    Attributes:
        task: the task that they play.
        networks: their networks.
        steps: how many steps each has taken, (B,).
        estimates: the current block's channel estimates, (B, M, K, L, N), if the receiver sees one.
        memory: what the task's `Dynamics.allocate` gave.
    """

    def __init__(self, task: Task, size: int) -> None:
        self.task, self.parts = task, task.parts
        self.networks = NetworkBatch(size, task.shape, task.features)
        self.steps = np.zeros(size, int)
        self.estimates = np.zeros((size, *task.shape), complex)
        self.memory: Any = None
        # By kind of observation: the entries that last an episode, and which rows hold theirs.
        self.lasting_entries: dict[bool, tuple[dict[str, Array], Array]] = {}
        self._sample_seeds = [0] * size
        self._problems: list[Problem | None] = [None] * size
        repeated = task.episode_length > 1 and not task.joint_pilots
        self._scorer = self.parts.receiver.batch_scorer(self.networks, repeated)

    def problem(self, row: int) -> Problem:
        """The problem that the row's next action is scored on."""
        return self._problems[row] or self._new_problem(row, self._sample_seeds[row])

    def spectral_efficiency(
        self, rows: Array, precoders: Array, pilots: Array | None = None
    ) -> Array:
        """The SE, (R, K), in R `rows` under data and perhaps pilot precoders, (R, K, N, N)."""
        shape = (len(rows), *self.networks.pilot_precoders.shape[1:])
        check_shapes(
            {
                "precoders": (precoders, shape),
                "pilots": (precoders if pilots is None else pilots, shape),
            }
        )
        listed = rows.tolist()
        if listed and not 0 <= min(listed) <= max(listed) < len(self.steps):
            raise ValueError(f"rows is {listed}: give episodes from 0 to {len(self.steps) - 1}")
        if self._scorer is not None:
            return self._scorer.spectral_efficiency(rows, precoders, pilots)
        efficiency = np.empty(precoders.shape[:2])
        for i, row in enumerate(rows):
            problem = self.problem(row)
            if pilots is not None:
                problem = problem.with_pilot_precoders(pilots[i])
            efficiency[i] = problem.spectral_efficiency(precoders[i])
        return efficiency

    def renew_receiver(self, rows: Array, generators: Any) -> None:
        """Take note of new networks in `rows`, and draw the receiver's samples or block."""
        if self._scorer is not None:
            self._scorer.forget(rows)
        knowledge = self.parts.receiver.knowledge
        for row, rng in zip(rows.tolist(), generators, strict=True):
            self._problems[row] = None
            if knowledge == "samples":
                self._sample_seeds[row] = int(rng.integers(2**63))
            elif knowledge == "block":
                self.estimates[row] = self._new_problem(row, rng).estimates

    def _new_problem(self, row: int, seed: Any) -> Problem:
        task = self.task
        problem = self._problems[row] = make_problem(
            self.networks[row],
            task.receiver,
            samples=task.samples,
            seed=seed,
            objective=task.objective,
        )
        return problem
