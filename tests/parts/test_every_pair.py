"""Tasks that between them cover every pair of options: each form agrees, or refuses in words.

The options come from the registries and from the task's own fields, so a new one joins unasked.
"""

import contextlib
import itertools
import random
from functools import cache
from typing import Literal, get_args, get_origin

import gymnasium as gym
import numpy as np
import pytest
import torch

import cfenv
from cfenv import differentiable
from cfenv.benchmark import episode_checks as episodes
from cfenv.benchmark import reward_checks as rewards
from cfenv.envs.methods import method_of
from cfenv.support import registry
from cfenv.support.parts import is_ours

SMALL = {"num_aps": 4, "num_ues": 3, "ap_antennas": 2, "ue_antennas": 2, "samples": 8}
FIELDS = {"objectives": "objective", "receivers": "receiver", "channels": "fading"}
FIELDS |= {"dynamics": "dynamics", "knowledge": "knowledge"}


def ours(group):
    entries = registry._registry.items()
    own = {name: type(part) for (kind, name), part in entries if kind == group}
    return sorted(
        n for n, kind in own.items() if is_ours(kind) and "downlink" not in kind.__module__
    )


def options():
    found = {field: ours(group) for group, field in FIELDS.items()}
    found |= {f"decide {name}": [False, True] for name in ours("choices")}
    for name, field in cfenv.Task.model_fields.items():
        if field.annotation is bool:
            found[name] = [False, True]
        elif get_origin(field.annotation) is Literal and name != "backend":
            found[name] = list(get_args(field.annotation))
    return found | {"fronthaul_bits": [None, 6.0], "episode_length": [1, 4]}


def task_of(row):
    """The task, or None if the options are refused together."""
    decisions = [key.removeprefix("decide ") for key, on in row.items() if " " in key and on]
    fields = {key: value for key, value in row.items() if " " not in key}
    with contextlib.suppress(ValueError):
        return cfenv.load_task(**SMALL, **fields, decisions=decisions)


@cache
def covering():
    """The tasks, and the pairs of options that no task was found to allow."""
    rng, axes, tasks, refused = random.Random(0), options(), [], set()
    values = [[(key, value) for value in each] for key, each in axes.items()]
    left = [pair for two in itertools.combinations(values, 2) for pair in itertools.product(*two)]
    while left:
        wanted, best = set(left), []
        for _ in range(600):
            row = {key: rng.choice(each) for key, each in axes.items()} | dict(left[0])
            if (task := task_of(row)) is not None:
                best.append((wanted & set(itertools.combinations(row.items(), 2)), task))
            if len(best) == 8:
                break
        covered, task = max(best, key=lambda each: len(each[0]), default=({left[0]}, None))
        tasks.append(task) if task else refused.add(left[0])
        left = [pair for pair in left if pair not in covered]
    return tasks, refused


def test_few_pairs_are_refused():
    tasks, refused = covering()
    assert len(tasks) > 20
    assert len(refused) < 30
    assert (("decide pilot_matrices", True), ("decide pilots", True)) in refused


def played_by(factory, task):
    policy, env = method_of(factory).player(task)
    return env.step(policy(env.reset(seed=0)[0]))


def simple_forms(task):
    """For each simple form that takes the task: its reward, and the ordinary environment's."""
    frames = isinstance(task, cfenv.traffic.TrafficTask)
    with contextlib.suppress(cfenv.UnsupportedTask):
        env = gym.make(f"CellFree{'Traffic' if frames else 'Uplink'}Simple-v0", config=task)
        env.reset(seed=0)
        action = np.linspace(-0.8, 0.8, *env.action_space.shape)
        if not frames and task.receiver.is_sampled and task.knowledge.is_exact:
            # A policy sorts the UEs on samples of its own, so near ties may fall the other way.
            action = np.tile(action[: task.ue_antennas], task.num_ues)
        info = env.step(action)[4]
        _, reward, *_, own = played_by(cfenv.from_simple(lambda _: action), task)
        yield (
            (info["energy_used"], own["energy_used"].sum())
            if frames
            else (info["absolute_reward"], reward)
        )
    with contextlib.suppress(cfenv.UnsupportedTask):
        rows, action = gym.make_vec("CellFreeUeSimple-v0", 3, config=task), [-0.2, 0.5, 0.1]
        rows.reset(seed=0)
        info = rows.step(np.tile(action, (3, 1)))[4]
        shaped = task.replace(shaping=True) if frames else task
        reward = played_by(cfenv.from_simple(lambda _: action, by_ue=True), shaped)[1]
        yield info.get("final_info", info)["team_reward"][0], reward


@pytest.mark.parametrize("receiver", ["lsfd-mr", "lsfd-lmmse", "centralized"])
def test_a_simple_agent_is_scored_on_the_soundings_as_it_trained_on_them(receiver):
    task = cfenv.load_task(**SMALL, knowledge="sounded", receiver=receiver)
    simple, ordinary = next(simple_forms(task))
    assert simple == pytest.approx(ordinary, 1e-5)


def test_a_simple_agent_is_scored_on_the_order_that_it_trained_on_with_enough_samples():
    task = cfenv.load_task(**SMALL | {"samples": 2000}, receiver="lsfd-lmmse")
    env = gym.make("CellFreeUplinkSimple-v0", config=task)
    seen = []
    played_by(cfenv.from_simple(lambda observation: seen.append(observation) or [0] * 6), task)
    np.testing.assert_allclose(seen[0], env.reset(seed=0)[0], atol=0.1)


@pytest.mark.parametrize("share", range(4))
def test_all_forms_agree_or_refuse(share):
    compared = 0
    for task in covering()[0][share::4]:
        assert [*episodes.forms(task), *rewards.rewards(task)] == [], task.as_table()
        for simple, ordinary in simple_forms(task):
            assert simple == pytest.approx(ordinary, 2e-4, 1e-6), task.as_table()
            compared += 1
        actions = torch.tensor(episodes.random_actions(task)[:1], dtype=torch.float64)
        with contextlib.suppress(cfenv.UnsupportedTask):
            batch = differentiable.draw(task, 1, generator=torch.Generator().manual_seed(0))
            if not task.receiver.is_sampled:
                drawn, copied = (differentiable.reward(b, actions) for b in (batch, batch.problems))
                assert drawn.item() == pytest.approx(copied.item(), 1e-3, 1e-6), task.as_table()
    assert compared


def test_the_downlinks_forms_agree_or_refuse():
    axes = {key: each for key, each in options().items() if " " not in key}
    axes |= {"receiver": ["downlink-mr", "downlink-mmse"], "action": ["powers", "ranked"]}
    rng, tasks = random.Random(0), []
    while len(tasks) < 12:
        row = {key: rng.choice(each) for key, each in axes.items()}
        with contextlib.suppress(ValueError):
            tasks.append(cfenv.load_task(**SMALL | {"ue_antennas": 1, "num_ues": 5}, **row))
    for task in tasks:
        assert [*episodes.forms(task), *rewards.rewards(task)] == [], task.as_table()
        assert list(simple_forms(task)) == []
