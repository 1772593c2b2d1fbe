"""The promise of a "local" task: a UE's action does not move when only the others' links do."""

import contextlib
import copy
from collections.abc import Callable

import numpy as np

from cfenv.benchmark.time_limit import OutOfTime, TimeLimit
from cfenv.envs.agents import TeamPolicy
from cfenv.envs.methods import Player
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.support.arrays import Array, Observation
from cfenv.support.validation import UnsupportedTask

_EPISODES, _STEPS = 2, 8
# The others' new links are this much weaker, so that any statistic of them moves.
_WEAKER = 0.01
# An action has moved if it changes this many times more than it does when nothing else changes.
_BEYOND_NOISE, _ROUNDING = 4.0, 1e-6

# For each episode and step, each agent's observation.
_Episodes = list[list[dict[str, Observation]]]


def check_locality(player: Player, seed: Callable[[int], None], limit: float) -> None:
    """Raise UnsupportedTask if the task is local, but the policy's agents share what they see.

    It changes the policy's state, so score another copy. `seed` seeds the global generators.
    """
    team, clock = player.policy, TimeLimit(limit)
    if not (player.env.task.knowledge.is_local and isinstance(team, TeamPolicy)):
        return
    own, others = (_observations(team, CellFreeUplinkEnv(player.env.task), w) for w in (0, 1))
    names = list(own[0][0])

    def play(kept: list[str], rest: _Episodes) -> Array:
        seed(0)
        actions = []
        for own_steps, other_steps in zip(own, rest, strict=True):
            team.reset()
            for seen, other in zip(own_steps, other_steps, strict=True):
                clock.restart()
                answers = team.actions_for(copy.deepcopy(other | {n: seen[n] for n in kept}))
                actions += [np.array(answers[name], float).ravel() for name in kept]
        return np.concatenate(actions)

    def leaking() -> list[str]:
        # Any two UEs differ in one bit of their numbers, so each is kept while the other changes.
        for bit, value in np.ndindex((len(names) - 1).bit_length(), 2):
            kept = [name for k, name in enumerate(names) if k >> bit & 1 == value]
            plays = [play(kept, rest) for rest in (own, own, own, own, others)]
            for order in (1, 2):  # The second sees through a steady drift.
                *_, noise, change = np.linalg.norm(np.diff(plays, order, 0), axis=1)
                if change > _BEYOND_NOISE * noise + _ROUNDING:
                    return kept
        return []

    moved = []
    with contextlib.suppress(Exception, SystemExit, OutOfTime):  # Scoring reports such failures.
        moved = clock.run(leaking)
    if moved:
        raise UnsupportedTask(
            f"each UE must decide alone, but the actions of {', '.join(moved[:3])} move when only "
            "other UEs' links do: give each agent its own memory, and freeze any normaliser that "
            "they share"
        )


def _observations(team: TeamPolicy, env: CellFreeUplinkEnv, is_weaker: int) -> _Episodes:
    episodes, nothing = [], np.zeros(env.task.action_size)
    for index in range(_EPISODES):
        seen = [env.reset(seed=2 * index + is_weaker)[0]]
        if is_weaker:
            network = env.problem.network
            weaker = network.replace(correlation=_WEAKER * network.correlation)
            seen = [env.reset(options={"network": weaker})[0]]
        seen += [env.step(nothing)[0] for _ in range(min(_STEPS, env.task.episode_length) - 1)]
        episodes.append(list(map(team.shares_of, seen)))
    return episodes
