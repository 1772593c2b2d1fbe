"""One agent for each UE. This is PettingZoo's parallel interface, but it needs no PettingZoo."""

from functools import lru_cache
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.support.arrays import Array, Observation, Space
from cfenv.support.validation import UnsupportedTask, finite_array, unknown
from cfenv.tasks.layout import Entry, entries_of, is_flat, layout, observed_entries, unflatten
from cfenv.tasks.radio_entries import is_compact
from cfenv.tasks.task import Config, Task, load_task


class Team:
    """See `cfenv.envs.multiagent.CellFreeParallelEnv`."""

    metadata = {**CellFreeUplinkEnv.metadata, "name": "cellfree_uplink_v0"}  # noqa: RUF012

    def __init__(
        self,
        config: Config = "lsfd-mr",
        reward: Literal["shared", "individual"] = "shared",
        render_mode: str | None = None,
        *,
        real_info: bool = False,
        **changes: object,
    ) -> None:
        if reward not in ("shared", "individual"):
            raise unknown("reward", reward, ("shared", "individual"))
        self.task = load_task(config, **changes)
        for key in (choice.key for choice in self.task.all_choices if choice.owner == "ap"):
            raise UnsupportedTask(
                f"decisions has {key!r}, which belongs to the APs, but all agents here are UEs: "
                "use the single-agent environment"
            )
        self.render_mode, self._shared = render_mode, reward == "shared"
        self._flat = is_flat(self.task)
        whole = "flat-compact" if is_compact(self.task) else "flat"
        self.core = CellFreeUplinkEnv(
            self.task, render_mode, real_info=real_info, observation=whole
        )
        self.possible_agents = [f"ue_{k}" for k in range(self.task.num_ues)]
        self.agents: list[str] = []
        self.state_space = self.core.observation_space
        self._action_size = self.task.action_size // self.task.num_ues
        self.observation_spaces = {agent: self._own_space() for agent in self.possible_agents}
        self.action_spaces = {
            agent: spaces.Box(-1.0, 1.0, (self._action_size,), np.float32)
            for agent in self.possible_agents
        }
        self._state: Any = None

    def observation_space(self, agent: str) -> Space:
        """The agent's share of the single-agent observation."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Box:
        """The agent's share of the single-agent action."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Start an episode. PettingZoo requires that options other than "network" are ignored."""
        network = (options or {}).get("network")
        self._state, info = self.core.reset(seed=seed, options={"network": network})
        self.agents = list(self.possible_agents)
        infos = {a: _own_info(info, k, self.task) for k, a in enumerate(self.agents)}
        return self.shares_of(self._state), infos

    def step(self, actions: dict[str, Array]) -> tuple[dict[str, Any], ...]:
        """Play one action for each agent."""
        if not self.agents:
            raise ValueError("no agent is live: call reset")
        if actions.keys() != set(self.agents):
            raise ValueError(f"actions has the keys {list(actions)}: give {self.agents}")
        agents = self.agents
        self._state, total, ended, _, info = self.core.step(self.joined(actions))
        own = self.core.episodes.dynamics.rewards_by_ue(self.core.episodes, 0, info)
        if ended:
            self.agents = []
        return (
            self.shares_of(self._state),
            {agent: total if self._shared else float(own[k]) for k, agent in enumerate(agents)},
            dict.fromkeys(agents, ended),
            dict.fromkeys(agents, False),
            {agent: _own_info(info, k, self.task) for k, agent in enumerate(agents)},
        )

    def state(self) -> Array:
        """The single-agent observation as one vector."""
        self.core.require_reset()
        return self._state.copy()

    def render(self) -> Any:
        """The single-agent environment's frame."""
        return self.core.render()

    def close(self) -> None:
        """Close the window, if there is one."""
        self.core.close()

    def shares_of(self, observation: Observation) -> dict[str, Any]:
        """Each agent's own observation, from the single-agent environment's."""
        shares = by_ue(observation, self.task)
        own = ({key: shares[key][k].copy() for key in shares} for k in range(self.task.num_ues))
        return {
            agent: np.concatenate(list(entries.values())) if self._flat else entries
            for agent, entries in zip(self.possible_agents, own, strict=True)
        }

    def joined(self, actions: dict[str, Any]) -> Array:
        """The single-agent environment's action, from each agent's own."""
        each = [self._checked(f"actions[{a!r}]", actions[a]) for a in self.possible_agents]
        return np.concatenate(each)

    def _checked(self, name: str, action: object) -> Array:
        """One agent's action, which may leave its choices to the network."""
        numbers = finite_array(name, action, None, float)
        if numbers.shape == (self._action_size,):
            return numbers
        left_out = sum(self.task.choice_widths.values())
        if numbers.shape == (self._action_size - left_out,):
            numbers = np.pad(numbers, (0, left_out))
        return finite_array(name, numbers, (self._action_size,), float)

    def _own_space(self) -> Space:
        def box(key: str, entry: Entry) -> spaces.Box:
            size = (
                entry.size if _ue_axes(self.task)[key] is None else entry.size // self.task.num_ues
            )
            return spaces.Box(entry.low, entry.high, (size,), np.float32)

        boxes = spaces.Dict({key: box(key, entry) for key, entry in layout(self.task).items()})
        return spaces.flatten_space(boxes) if self._flat else boxes


def _own_info(info: dict[str, Any], ue: int, task: Task) -> dict[str, Any]:
    own, of_links = {}, [choice.key for choice in task.choices if choice.owner == "link"]
    for key, values in info.items():
        axis = int(key in of_links)
        is_by_ue = np.shape(values)[axis : axis + 1] == (task.num_ues,)
        own[key] = np.take(values, ue, axis) if is_by_ue else values
    return own


def by_ue(observation: Observation, task: Task, batched: bool = False) -> dict[str, Array]:
    """Each UE's share of each entry of an observation, or of a batch of them: (..., K, size)."""
    shares, axes, entries = {}, _ue_axes(task), layout(task)
    for key, values in (unflatten if batched else observed_entries)(observation, task).items():
        lead, axis = values.ndim - len(entries[key].shape), axes[key]
        if axis is None:
            shares[key] = values.reshape(*values.shape[:lead], 1, -1).repeat(task.num_ues, -2)
        else:
            moved = np.moveaxis(values, lead + axis, lead) if axis else values
            shares[key] = moved.reshape(*values.shape[:lead], task.num_ues, -1)
    return shares


@lru_cache(maxsize=64)
def _ue_axes(task: Task) -> dict[str, int | None]:
    return {entry.key: entry.ue_axis for entry in entries_of(task)}
