"""What a batch of episodes holds, as the dynamics and the observations see it."""

import threading
import weakref
from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from cfenv.channels.batch import NetworkBatch, ReadOnlyBatch
from cfenv.channels.network import Network
from cfenv.kernels.jit import uses_kernels
from cfenv.receivers import Problem
from cfenv.receivers.remaking import Draws
from cfenv.receivers.sampling import FastSeed
from cfenv.support import meter
from cfenv.support.arrays import Array, Seed
from cfenv.support.validation import check_shapes
from cfenv.tasks.knowledge import Informant
from cfenv.tasks.task import Task

_OF_PILOTS = "pilots", "pilot_matrices"


class EpisodeState:
    """B independent episodes of one task, each in one row of these arrays.

    Dynamics may write to `memory`, and may replace a network: `episodes.networks[row] = network`.
    That renews all that depends on it, and never reaches a fork. All else is for reading only.

    Attributes:
        task: the task that they play.
        steps: how many steps each has taken, (B,).
        estimates: the current block's channel estimates, (B, M, K, L, N), if the receiver sees one.
        memory: what the task's `Dynamics.allocate` gave.
    """

    def __init__(self, task: Task, size: int) -> None:
        self.task: Task = task
        self.steps = np.zeros(size, int)
        self.estimates = np.zeros((size, *task.shape), complex)
        self.memory: Any = None
        # By kind of observation: the entries that last an episode, and which rows hold theirs.
        self.lasting_entries: dict[Any, tuple[dict[str, Array], Array]] = {}
        self._true = self._believed = NetworkBatch(size, task.shape, task.features)
        if not task.knowledge.is_exact:
            self._believed = NetworkBatch(size, task.shape, task.features)
        self._informants: dict[int, Informant] = {}
        self._sample_seeds = [0] * size
        self._problems: list[Problem | None] = [None] * size
        self._known_problems: list[Problem | None] = [None] * size
        # While a row's step is scored: its choices, and its problem under them.
        self._chosen: dict[int, tuple[dict[str, Array], Problem]] = {}
        # The threads that are in `Dynamics.reset`, before which nothing is kept of a network.
        self._starting: set[int] = set()
        # Many rows are scored in one kernel call, unless a step needs each row's `Problem`.
        self._scorer = None
        if uses_kernels(task.backend) and not (task.choices or task.limit or task.fronthaul_bits):
            repeated = task.episode_length > 1 and not task.joint_pilots
            self._scorer = self.task.receiver.batch_scorer(self._true, repeated)
        self._make_views()

    @property
    def networks(self) -> NetworkBatch:
        """The true networks. Each array of `Network` is here with a leading axis B.

        `networks[row]` is a copy of one network, and assigning to it replaces that network.
        """
        if self._starting and threading.get_ident() in self._starting:
            return self._true
        return self._views[0]

    @property
    def shown(self) -> NetworkBatch:
        """The networks as the task's knowledge shows them to the policy."""
        return self._views[1]

    @cached_property
    def _sent_shape(self) -> tuple[int, ...]:
        return self.task.receiver.choice.value_shape(self.task.shape)

    def problem(self, row: int) -> Problem:
        """The problem that the row's next action is scored on."""
        if row in self._chosen:
            return self._chosen[row][1]
        return self._problems[row] or self._new_problem(row, self._sample_seeds[row])

    def passing_problem(self, row: int) -> Problem:
        """The row's problem, without keeping it if it has to be built."""
        kept, problem = self._problems[row], self.problem(row)
        self._problems[row] = kept
        return problem

    def known_network(self, row: int) -> Network:
        """The policy's best guess of the row's network, which its actions refer to."""
        return self._informants[row].guess if row in self._informants else self._true[row]

    def known_problem(self, row: int) -> Problem:
        """The row's problem as a policy could build it, without the truth or the samples."""
        receiver = self.task.receiver
        if self._believed is self._true and not receiver.is_sampled:
            return self.problem(row)
        if (problem := self._known_problems[row]) is None:
            guess, estimates = self.known_network(row), None
            if receiver.sees_a_block:
                true = self._problems[row] or self.problem(row)
                estimates = cast(Draws, true.draws).estimated_with(true.own_network, guess)
            with meter.free_of_charge():
                problem = self._known_problems[row] = self.task.problem(guess, 0, estimates)
        return problem.under(self._chosen[row][0]) if row in self._chosen else problem

    def known_estimates(self, rows: slice) -> Array:
        """The estimates, (R, M, K, L, N), that the known networks make of the block's pilots."""
        if self._believed is self._true:
            return self.estimates[rows]
        return np.array([self.known_problem(row).estimates for row in range(len(self.steps))[rows]])

    def spectral_efficiency(
        self, rows: Array, precoders: Array, pilots: Array | None = None
    ) -> Array:
        """The SE, (R, K), in R `rows` under data and perhaps pilot precoders, (R, K, N, N)."""
        shape, listed = (len(rows), *self._sent_shape), rows.tolist()
        if precoders.shape != shape or pilots is not None:
            sent = precoders if pilots is None else pilots
            check_shapes({"precoders": (precoders, shape), "pilots": (sent, shape)})
        if listed and not 0 <= min(listed) <= max(listed) < len(self.steps):
            raise ValueError(f"rows is {listed}: give episodes from 0 to {len(self.steps) - 1}")
        if self._scorer is not None:
            return self._scorer.spectral_efficiency(rows, precoders, pilots)
        efficiency = np.empty((len(rows), self.task.num_ues))
        for i, row in enumerate(listed):
            problem = self.problem(row)
            if pilots is not None:
                problem = problem.with_pilot_precoders(pilots[i])
            efficiency[i] = problem.spectral_efficiency(precoders[i])
        return efficiency

    def objective(self, rows: Array, info: dict[str, Array]) -> Array:
        """The task's objective, (R,), for the `info` that `Dynamics.outcome` is given."""
        goal, efficiency = self.task.objective, info["spectral_efficiency"]
        if not goal.sees_the_decision:
            return goal.checked_value(efficiency, self._true.weights[rows])
        pilots: Any = info.get("pilot_precoders", [None] * len(rows))
        played = zip(rows.tolist(), efficiency, info["precoders"], pilots, strict=True)
        return np.array([self.problem(row).value(*each) for row, *each in played])

    def store(self, row: int, network: Network) -> None:
        """Put a network into a row that has nothing derived from one, under the task's rules."""
        task = self.task
        if isinstance(network, Network) and network.shape == task.shape:
            sets_pilots = any(map(task.chooses, _OF_PILOTS))
            if sets_pilots and task.networks and network.num_pilots != task.pilot_count:
                raise ValueError(
                    f"a network has {network.num_pilots} pilots, and the first in {task.networks} "
                    f"has {task.pilot_count}: to choose pilots, give networks with the same number"
                )
            for choice in task.choices:
                network = choice.admit(task, network)
            if network.has_unused_pilots and not sets_pilots:
                raise ValueError(
                    "the network has unused pilots: add 'pilots' to the task's decisions"
                )
            network = task.within_limit(network)
        self._true[row] = network
        if task.clusters == "user-centric":
            self._true.serving[row] = network.with_user_centric_clusters().serving

    def renew_receiver(self, rows: Array, generators: Sequence[np.random.Generator]) -> None:
        """Draw the receiver's samples or its block anew in `rows`, if it has either."""
        receiver = self.task.receiver
        if receiver.basis == "statistics":
            return
        for row, rng in zip(rows.tolist(), generators, strict=True):
            self._problems[row] = self._known_problems[row] = None
            if receiver.is_sampled:
                kind = FastSeed if self.task.fast_samples else int
                self._sample_seeds[row] = kind(rng.integers(2**63))
            else:
                self._new_problem(row, rng)

    def _replace_network(self, row: int, network: Network) -> None:
        self.store(row, network)
        self._forget(np.array([row := int(row)]))
        if self.task.receiver.sees_a_block:
            self.problem(row)  # The step's end draws the next block. Until then, one must be there.
        if row in self._informants:
            self._informants[row].measure(self._true[row])
            if not self._informants[row].remembers:
                self._show(row)

    def _forget(self, rows: Array) -> None:
        """Drop all that was derived from the networks in `rows`."""
        for row in rows.tolist():
            self._problems[row] = self._known_problems[row] = None
        if self._scorer is not None:
            self._scorer.forget(rows)
        for _, written in self.lasting_entries.values():
            written[rows] = False

    def _inform(self, rows: Array, generators: Sequence[np.random.Generator]) -> None:
        """Let the task's knowledge begin anew in `rows`."""
        if self._believed is not self._true:
            for row, rng in zip(rows.tolist(), generators, strict=True):
                self._informants[row] = Informant(self.task, self._true[row], rng)
                self._show(row)

    def _show(self, row: int) -> None:
        """Bring what is shown of the row's network up to date."""
        true, informant = self._true[row], self._informants[row]
        serving = informant.update(true)
        self._believed[row], problem = informant.shown, self._problems[row]
        if serving is not true.serving:
            self._true.serving[row] = serving
        self._forget(np.array([row]))
        if problem and (serving is not true.serving or self.task.choice_size):
            self._new_problem(row, cast(Draws, problem.draws).replayed_seed())
        else:
            self._problems[row] = problem

    def _new_problem(self, row: int, seed: Seed) -> Problem:
        task = self.task
        known = (
            None
            if self._believed is self._true or not task.choice_size
            else self.known_network(row)
        )
        with meter.free_of_charge():
            problem = self._problems[row] = task.problem(self._true[row], seed, known=known)
        if problem.estimates is not None:
            self.estimates[row] = problem.estimates
        return problem

    def _make_views(self) -> None:
        # A strong reference would leave large arrays to the garbage collector.
        state = weakref.proxy(self)
        self._views = (
            ReadOnlyBatch(self._true, lambda row, network: state._replace_network(row, network)),
            ReadOnlyBatch(self._believed, _refuse_to_show),
        )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_views"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_views()


def _refuse_to_show(row: int, network: Network) -> None:
    raise ValueError(
        "what is shown comes from the task's knowledge: replace episodes.networks[row]"
    )
