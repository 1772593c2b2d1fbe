"""Scoring one agent for each UE: `cfenv.from_agents`."""

import importlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from cfenv.envs.batching import Batching
from cfenv.envs.policies import Factory, Policy, on_the_host
from cfenv.envs.team import Team
from cfenv.support.arrays import Array, Env, Observation
from cfenv.support.validation import UnsupportedTask
from cfenv.tasks.task import Task, task_of

# From the multi-agent environment and an agent's name to that agent.
AgentMaker: TypeAlias = Callable[[Any, str], Policy]


class TeamPolicy(Batching):
    """Shows each agent its own share of the observation, and joins the agents' actions."""

    def __init__(self, make_agent: AgentMaker, task: Task) -> None:
        self._make_agent, self._team = make_agent, _team_for(task)
        self._agents = {name: make_agent(self._team, name) for name in self._team.possible_agents}
        self._team.core.forget_drop()
        self._rows: dict[int, TeamPolicy] = {}
        for name, agent in self._agents.items():
            if not callable(agent):
                raise ValueError(
                    f"make_agent gave a {type(agent).__name__} for {name}: return a function "
                    "from that agent's observation to its action"
                )
        self._remembering: list[Any] = [a for a in self._agents.values() if hasattr(a, "reset")]
        if len(set(map(id, self._remembering))) < len(self._remembering):
            raise ValueError(
                "make_agent gave one object with a memory for several agents, which would then "
                "share what they see: make a new one in each call"
            )
        # A batch does not say which episodes have just begun, which a memory would need.
        if self._remembering:
            vars(self)["batch"] = None

    def reset(self) -> None:
        """Clear each agent's memory."""
        for agent in self._remembering:
            agent.reset()

    def for_row(self, row: int) -> "TeamPolicy":
        if row not in self._rows:
            self._rows[row] = TeamPolicy(self._make_agent, self._team.task)
        return self._rows[row]

    def __call__(self, observation: Observation) -> Array:
        return self._team.joined(self.actions_for(self.shares_of(observation))).astype(np.float32)

    def shares_of(self, observation: Observation) -> dict[str, Observation]:
        """Each agent's own observation, by its name."""
        return self._team.shares_of(observation)

    def actions_for(self, shares: dict[str, Observation]) -> dict[str, Array]:
        """Each agent's action on its own observation."""
        actions = {}
        for name, own in shares.items():
            action = on_the_host(self._agents[name](own))
            is_batch_of_one = getattr(action, "shape", ())[:-1] == (1,)
            actions[name] = action[0] if is_batch_of_one else action
        return actions


def _team_for(task: Task) -> Team:
    try:
        return importlib.import_module("cfenv.envs.multiagent").parallel_env(task)
    except ImportError:
        return Team(task)


def from_agents(
    make_agent: AgentMaker, name: str = "agents", observation: str | None = None
) -> Factory:
    """Make one agent for each UE fit for `cfenv.evaluate`. A "local" task takes nothing else.

    Args:
        make_agent: called as `make_agent(team, "ue_0")`, and so on, with the multi-agent
            environment, which holds no drop. It returns a function from that agent's observation
            to its action. If that has a memory, give it a method `reset` that clears it.
        name: the policy's name in the results.
        observation: the kind that the agents were trained on, such as "compact".

    Returns:
        A factory `env -> policy` for the single-agent environment of the same task.
    """
    if not callable(make_agent):
        raise ValueError(f"make_agent is {make_agent!r}: give a function (team, name) -> agent")

    def factory(env: Env) -> Policy:
        return TeamPolicy(make_agent, task_of(env))

    factory.__name__ = factory.__qualname__ = name
    vars(factory)["observation"] = observation or getattr(make_agent, "observation", None)
    return factory


def require_local(policy: Policy, task: Task) -> None:
    """Refuse a policy that would see more than `task` allows."""
    if task.knowledge.is_local and not isinstance(policy, TeamPolicy):
        raise UnsupportedTask(
            f"knowledge is {task.knowledge.name!r}, so each UE must decide alone, but this policy "
            "sees them all: make it with cfenv.from_agents"
        )
