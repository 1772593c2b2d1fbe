"""Playing a policy through one held-out episode, for scoring, verifying and validation."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cfenv.benchmark.drops import Drop
from cfenv.envs.policies import Policy, as_action, on_the_host
from cfenv.support.arrays import Array
from cfenv.tasks.observer import Observer
from cfenv.tasks.playing import Episodes
from cfenv.tasks.task import Task

_ROW = np.arange(1)


class Rollout(NamedTuple):
    """One episode, as a policy played it."""

    score: float
    per_ue: Array  # each UE's mean SE, (K,)
    actions: Array  # (steps, action size), always in the form that sets the precoders
    seconds: float  # the mean decision time
    metrics: dict[str, float]  # the task's further figures


def roll_out(
    drop: Drop,
    policy: Policy,
    task: Task | None = None,
    *,
    steps: int | None = None,
    before_decision: Callable[[], None] = lambda: None,
) -> Rollout:
    """Play `policy` on `drop`, after calling its `reset` if it has one.

    Args:
        drop: the episode. It can be played again, by any policy, with the same random events.
        policy: a function from an observation to an action.
        task: the drop's task with the policy's kind of observation and action, if they are others.
        steps: stop after this many, instead of at the episode's end.
        before_decision: called before each decision.
    """
    own = task or drop.task
    observer, durations = Observer(own), []
    if callable(reset := getattr(policy, "reset", None)):
        reset()

    def decide(episodes: Episodes) -> Array:
        observation = observer.one(episodes)
        before_decision()
        start = time.perf_counter()
        answer = on_the_host(policy(observation))
        durations.append(time.perf_counter() - start)
        action = as_action(answer, own.action_size, own)
        if own.has_standard_action:
            # The reference knows the truth, which its choices' numbers then refer to.
            is_alike = not own.choice_size or own.knowledge == drop.task.knowledge
            return action if is_alike else episodes.translated(0, action, own)
        # Turning another kind of action into precoders is part of the decision.
        start = time.perf_counter()
        action = episodes.translated(0, action, own)
        durations[-1] += time.perf_counter() - start
        return action

    return _play(drop, decide, steps)._replace(seconds=float(np.mean(durations)))


def replay(drop: Drop, actions: Array | None = None) -> Rollout:
    """Play stored actions, (steps, action size), or by default no precoding throughout."""
    if actions is None:
        actions = np.zeros(drop.actions_shape, np.float32)
    remaining = iter(actions)
    return _play(drop, lambda _: next(remaining), None)


def _play(drop: Drop, decide: Callable[[Episodes], Array], steps: int | None) -> Rollout:
    episodes, generator = drop.start()
    actions, outcomes = [], []
    for _ in range(min(steps or drop.task.episode_length, drop.task.episode_length)):
        actions.append(decide(episodes))
        outcome, _ = episodes.step(_ROW, actions[-1][None].astype(float), [generator])
        outcomes.append(outcome)
    rewards = np.array([outcome.rewards[0] for outcome in outcomes])
    infos = {key: np.array([each.info[key][0] for each in outcomes]) for key in outcomes[0].info}
    return Rollout(
        score=episodes.dynamics.score(drop.task, rewards, infos),
        per_ue=infos["spectral_efficiency"].mean(0),
        actions=np.array(actions),
        seconds=0.0,
        metrics=episodes.dynamics.metrics(drop.task, infos),
    )
