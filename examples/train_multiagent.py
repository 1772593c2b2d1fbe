"""Ten UEs learn one shared rule, each from its own links and the team's reward."""

from functools import partial

import numpy as np

import cfenv
from cfenv import Array
from cfenv.envs.multiagent import parallel_env

env = parallel_env("local-sum", observation="compact", reward="shared")


def act(parameters: Array, observation: dict[str, Array]) -> Array:
    """Lean towards the UE's own strong direction, by an amount that depends on its gains."""
    features = [1, observation["gain"].max(), observation["gain"].mean()]
    lean, level = parameters @ features
    return lean * observation["transmit_correlation"] + level * np.eye(4).ravel()


def team_reward(parameters: Array, seed: int) -> float:
    """One episode."""
    observations, _ = env.reset(seed=seed)
    actions = {agent: act(parameters, observations[agent]) for agent in env.agents}
    return env.step(actions)[1]["ue_0"]


rng = np.random.default_rng(0)
parameters = np.zeros((2, 3))
for seed in range(1000):
    # Opposite nudges on the same drop cancel the drop's share of the reward.
    nudge = 0.05 * rng.standard_normal(parameters.shape)
    advantage = team_reward(parameters + nudge, seed) - team_reward(parameters - nudge, seed)
    parameters += 0.1 * advantage * nudge

agents = cfenv.from_agents(lambda team, name: partial(act, parameters), observation="compact")
print(cfenv.evaluate("no-precoding", agents, tasks="local-sum"))
