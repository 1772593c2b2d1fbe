"""The choices of APs and pilots, beside the precoders."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from numpy.testing import assert_allclose
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import cfenv
from cfenv import differentiable
from cfenv.envs.multiagent import parallel_env
from cfenv.envs.sb3 import CellFreeVecEnv
from cfenv.tasks.task import fields_of
from tests.support import (
    ALL_RECEIVERS,
    ENV,
    RECEIVERS,
    TRAFFIC,
    assert_same,
    seeds,
    some_network,
    some_precoders,
    unlogged,
    with_features,
)

BOTH = "precoders", "serving", "pilots"
make = partial(gym.make, ENV, config="small", samples=8)


def test_the_plain_way():
    env = gym.make(ENV, decisions=("precoders", "serving"))
    env.reset(seed=0)
    network = env.unwrapped.problem.network
    mask, precoders = network.gains > np.median(network.gains), some_precoders(network)
    _, reward, _, _, info = env.step(env.unwrapped.encode(precoders, serving=mask))
    assert (info["serving"] == mask).all()
    assert reward == pytest.approx(
        cfenv.make_problem(network.replace(serving=mask)).objective(precoders), 1e-5
    )


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@given(seeds)
def test_any_choice_is_played_at_every_step_with_the_tasks_pilot_length(backend, seed):
    rng, network = (
        np.random.default_rng(seed),
        some_network(seed, (3, 4, 2, 2), pilots=[2, 0, 1, 0]),
    )
    env = gym.make(ENV, **fields_of(network), decisions=BOTH, episode_length=3, backend=backend)
    env.reset(options={"network": network})
    for _ in range(3):
        serving, pilots, precoders = (
            rng.random((3, 4)) < 0.7,
            rng.integers(3, size=4),
            some_precoders(network),
        )
        info = env.step(env.unwrapped.encode(precoders, serving=serving, pilots=pilots))[-1]
        assert (info["pilots"].tolist(), info["serving"].tolist()) == (
            pilots.tolist(),
            serving.tolist(),
        )
        # Three more UEs that nobody hears hold all three pilots in use.
        padded = cfenv.Network(
            np.concatenate([network.correlation, 0 * network.correlation[:, :3]], 1),
            2,
            [*pilots, 0, 1, 2],
            max_power=1,
            pilot_precoders=np.concatenate([network.pilot_precoders, precoders[:3]]),
            serving=np.hstack([serving, serving[:, :3]]),
        )
        expected = cfenv.make_problem(padded).spectral_efficiency(
            np.concatenate([precoders, precoders[:3]])
        )
        assert_allclose(info["spectral_efficiency"], expected[:4], atol=1e-5)


@pytest.mark.parametrize("receiver", ALL_RECEIVERS)
@pytest.mark.parametrize("more", [{}, {"clusters": "user-centric", "rician": True}], ids=str)
def test_zeros_and_a_short_action_play_the_networks_own_choices(receiver, more):
    envs = [
        make(receiver=receiver, episode_length=2, **more, decisions=d)
        for d in (BOTH[:1], BOTH, BOTH)
    ]
    for env in envs:
        env.reset(seed=0)
    short = np.linspace(-0.4, 0.4, 16)
    for _ in range(2):
        whole = np.pad(short.reshape(4, 4), [(0, 0), (0, 10)]).ravel()
        rewards = [env.step(a)[1] for env, a in zip(envs, (short, short, whole), strict=True)]
        assert_allclose(rewards, rewards[0], 1e-9)


@pytest.mark.parametrize("line_of_sight", [False, True])
def test_a_block_under_other_pilots_has_their_statistics_and_the_same_channels(line_of_sight):
    network = with_features(
        some_network(1, (2, 3, 2, 2), pilots=[0, 0, 1]), 0, False, line_of_sight
    )
    other, rng = network.replace(pilots=[0, 1, 1]), np.random.default_rng(0)
    old = [cfenv.make_problem(network, "centralized", seed=rng) for _ in range(1500)]
    before = np.array([problem.estimates.mT.reshape(2, 3, 4) for problem in old])
    after = np.array([p.with_choices(pilots=[0, 1, 1]).estimates.mT.reshape(2, 3, 4) for p in old])
    steady, scale = (
        network.total_correlation - network.correlation,
        4 * network.gains[..., None, None],
    )
    found = np.einsum("smka,smkb->mkab", after, after.conj()) / len(old)
    assert_allclose(found / scale, (cfenv.estimate_covariance(other) + steady) / scale, atol=0.05)
    # Estimates of other channels would be uncorrelated with the first ones.
    first, same, others = before[:, :, 0], after[:, :, 0], np.roll(after[:, :, 0], 1, 0)
    assert np.vdot(first, same).real > 5 * abs(np.vdot(first, others))


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_torch_and_the_observation_agree_with_the_environment(receiver):
    envs = gym.make_vec(ENV, 4, config="small", samples=8, receiver=receiver, decisions=BOTH)
    envs.reset(seed=0), envs.action_space.seed(0)
    problems, actions = envs.problems, envs.action_space.sample().astype(float)
    assert_allclose(
        differentiable.reward(problems, torch.tensor(actions)), envs.step(actions)[1], atol=1e-8
    )
    with pytest.raises(cfenv.UnsupportedTask, match="make other choices"):
        differentiable.decode(problems, torch.tensor(actions))


def test_an_observation_names_the_pilots_that_actions_refer_to():
    network = some_network(0, (3, 4, 2, 2), pilots=[1, 0, 1, 0])
    env = gym.make(ENV, **fields_of(network) | {"num_pilots": 3}, decisions=BOTH)
    seen = cfenv.problem_from_observation(env.reset(options={"network": network})[0], env)
    assert seen.network.pilot_length == env.unwrapped.problem.network.pilot_length == 6
    _, reward, _, _, info = env.step(env.unwrapped.encode(network.no_precoding()))
    assert (info["pilots"] == seen.network.groups).all()
    assert reward == pytest.approx(seen.objective(network.no_precoding()), 1e-5)


@pytest.mark.parametrize("name", [ENV, TRAFFIC])
def test_every_form(name):
    fields = {
        "config": "small",
        "num_aps": 4,
        "decisions": BOTH,
        "dynamics": "still" if name == ENV else "traffic",
    }
    env = gym.make(ENV, **fields, render_mode="rgb_array")
    check_env(env.unwrapped, skip_render_check=True)
    ours, theirs = CellFreeVecEnv(2, **fields), DummyVecEnv([partial(gym.make, ENV, **fields)] * 2)
    ours.seed(0), ours.reset(), theirs.seed(0), theirs.reset()
    actions = np.array([env.action_space.sample() for _ in range(2)])
    assert_same(unlogged(ours.step(actions)), theirs.step(actions))

    team = parallel_env(**fields)
    team.reset(seed=0), env.reset(seed=0)
    infos, info = (
        team.step(dict(zip(team.agents, actions[0].reshape(4, -1), strict=True)))[-1],
        env.step(actions[0])[-1],
    )
    assert (infos["ue_1"]["serving"].tolist(), infos["ue_1"]["pilots"]) == (
        info["serving"][:, 1].tolist(),
        info["pilots"][1],
    )
    assert env.render().shape == (560, 960, 3)


def test_priorities_are_served_on_the_chosen_aps():
    env = gym.make(
        TRAFFIC, config="small", action="priorities", decisions=BOTH[:2], first_arrival_slots=1
    )
    powers = []
    for serving in (0, -1):
        env.reset(seed=0)
        action = np.zeros((4, 10))
        action[2, 2:] = serving
        powers.append(np.linalg.norm(env.step(action.ravel())[-1]["precoders"][2]) ** 2)
    assert (powers[0], powers[1]) == (pytest.approx(0.2), pytest.approx(0, abs=0.01))


@pytest.mark.parametrize(
    "name",
    ["iwmmse", "gradient", "gnn", "unfolded", "general", "ppo-mlp", "sb3", "simple", "short"],
)
def test_a_policy_that_knows_only_precoders_scores_the_same(name, monkeypatch):
    monkeypatch.setattr(cfenv.benchmark.suite, "_CUSTOM_DROPS", 3)
    policy = {
        "sb3": lambda: PPO("MultiInputPolicy", make(), device="cpu"),
        "simple": lambda: cfenv.from_simple(lambda seen: np.full(8, 0.3)),
        "short": lambda: lambda env: lambda seen: np.full(16, 0.3),
    }.get(name, lambda: name)()
    tasks = {str(n): cfenv.load_task("small", decisions=BOTH[:n]) for n in (1, 3)}
    (result,) = cfenv.evaluate(policy, tasks=tasks, progress=False, curves=False)
    assert_allclose(*(each.runs[0].scores for each in result.tasks.values()), atol=2e-6)
    env = make(decisions=BOTH)
    if name not in ("short", "simple"):
        assert cfenv.load_policy(policy, env)(env.reset(seed=0)[0]) in env.action_space


@pytest.mark.parametrize(
    ("decisions", "choices", "message"),
    [
        (BOTH[:1], {"serving": np.ones((8, 4))}, "serving was given, but this task fixes it"),
        (BOTH, {"serving": np.ones((4, 8))}, r"serving has shape \(4, 8\)"),
        (BOTH, {"serving": np.full((8, 4), 0.5)}, "serving holds 0.5"),
        (BOTH, {"pilots": [0, 1, 2, 0]}, "pilots holds 2: give numbers from 0 to 1"),
        (("serving",), {}, "a solver sets them"),
        (("precoders", "pilot"), {}, "decisions.1 is 'pilot'"),
    ],
)
def test_bad_choices_are_named(decisions, choices, message):
    with pytest.raises(ValueError, match=message):
        make(decisions=decisions).unwrapped.encode(np.zeros((4, 2, 2)), **choices)


def test_unused_pilots_survive_a_change_and_are_never_lost_in_a_file(tmp_path):
    network = cfenv.Scenario().draw(0).with_choices(pilots=np.zeros(10))
    assert network.replace(weights=2).pilot_length == 20
    with pytest.raises(ValueError, match="unused pilots"):
        cfenv.save_network(network, tmp_path / "network.npz")
