"""What the traffic policies share: from an observation to a slot's problem, and on to an action."""

import copy
from collections.abc import Callable

import numpy as np

import cfenv
from cfenv.envs.batching import Batching
from cfenv.envs.policies import WHOLE, Needs, require_precoders
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.actions import encode, widened
from cfenv.tasks.layout import observed_entries, observed_problem
from cfenv.tasks.radio_entries import RADIO_ENTRIES
from cfenv.tasks.task import EnvOrTask
from cfenv.traffic import Traffic
from cfenv.traffic.priorities import serve_priorities
from cfenv.traffic.task import traffic_task_of

# From the traffic and an observation's flat entries to the action for action="priorities".
Rule = Callable[[Traffic, dict[str, Array]], Array]


class SlotReader:
    """Reads observations, and rebuilds the problem only when the network or the block changes."""

    def __init__(self, env: EnvOrTask, filter_rounding: bool = True) -> None:
        self.task, self.filter_rounding = traffic_task_of(env), filter_rounding
        self.task.receiver.require("updates")
        self._keys = [e.key for e in RADIO_ENTRIES if e.present(self.task)]
        self._seen = b""
        self._problem: cfenv.Problem | None = None

    def entries(self, observation: Observation) -> dict[str, Array]:
        """The observation as a dict of flat entries."""
        if isinstance(observation, dict):
            return observation
        return {
            key: values.ravel() for key, values in observed_entries(observation, self.task).items()
        }

    def problem(self, entries: dict[str, Array]) -> cfenv.Problem:
        """The problem that full `entries` describe."""
        seen = b"".join([entries[key].tobytes() for key in self._keys])
        if self._problem is None or seen != self._seen:
            self._problem = observed_problem(
                entries, self.task, filter_rounding=self.filter_rounding
            )
            self._seen = seen
        return self._problem


class SlotPolicy(Batching):
    """A traffic policy. In a batch, each row keeps its own problem from slot to slot."""

    def __init__(self, env: EnvOrTask) -> None:
        self._reader = SlotReader(env)
        self._task = self._reader.task
        self._rows: dict[int, SlotPolicy] = {}

    def for_row(self, row: int) -> "SlotPolicy":
        if row not in self._rows:
            twin = self._rows[row] = copy.copy(self)
            twin._reader = SlotReader(self._task, self._reader.filter_rounding)
        return self._rows[row]


def rule_needs(task: cfenv.Task) -> Needs:
    """A rule plays either kind of action, but turning it into precoders takes the whole links."""
    return {"observation": WHOLE} if traffic_task_of(task).action == "precoders" else {}


class RulePolicy(SlotPolicy):
    """Plays a rule's priorities: as they are, or as I-WMMSE's precoders if the task wants those."""

    def __init__(self, env: EnvOrTask, rule: Rule, accelerated: bool = True) -> None:
        super().__init__(env)
        self._rule, self._accelerated = rule, accelerated
        if not accelerated:
            self._reader.filter_rounding = False  # This is the reference, whose scores are frozen.
            require_precoders(self._task)

    def priorities(self, observation: Observation) -> Array:
        """The rule's own action, whichever kind the task takes."""
        entries = self._reader.entries(observation)
        return self._rule(cfenv.traffic_from_observation(entries, self._task), entries)

    def __call__(self, observation: Observation) -> Array:
        entries = self._reader.entries(observation)
        traffic = cfenv.traffic_from_observation(entries, self._task)
        action = self._rule(traffic, entries)
        if self._task.action == "priorities":
            return widened(self._task, action)
        problem, has_frame = self._reader.problem(entries), traffic.size > 0
        (precoders,) = serve_priorities(
            [problem],
            action[None],
            has_frame,
            traffic.energy,
            traffic.slots_to_end,
            self._accelerated,
        )
        return encode(self._task, precoders, network=problem.network)


def relative(priorities: Array) -> Array:
    """Priorities, (..., K), scaled so that the highest is the most that an action can say."""
    return 100 * priorities / np.maximum(priorities.max(-1, keepdims=True), 1e-300)
