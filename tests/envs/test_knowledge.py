"""Sounded and local knowledge: what is shown, and what is not."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cfenv
from cfenv import differentiable
from cfenv.envs.multiagent import parallel_env
from cfenv.formulas.sounding import sample_correlation, shrink
from cfenv.tasks.task import OBSERVATION_KINDS
from tests.support import (
    ENV,
    RECEIVERS,
    TRAFFIC,
    assert_same,
    complex_normal,
    networks,
    seeds,
    some_network,
    with_features,
)

SMALL = {"num_aps": 4, "num_ues": 4, "ap_antennas": 2, "ue_antennas": 2, "samples": 8}


def shown(env, seed, network=None):
    observation, _ = env.reset(seed=seed, options={"network": network})
    return cfenv.network_from_observation(observation, env).correlation


@pytest.mark.parametrize("line_of_sight", [False, True])
def test_soundings_have_the_mean_and_the_spread_of_a_simulation(line_of_sight):
    network = with_features(some_network(1, (2, 3, 2, 2)), 2, False, line_of_sight)
    task = cfenv.load_task("sounded", soundings=3, **cfenv.tasks.task.fields_of(network))
    env, rng, count = gym.make(ENV, config=task), np.random.default_rng(0), 1500
    ours = np.array([shown(env, seed, network) for seed in range(count)])

    values, vectors = np.linalg.eigh(network.correlation)
    channels = (vectors * np.sqrt(values)[..., None, :]) @ complex_normal(rng, count, 2, 3, 4, 3)
    if line_of_sight:
        phases = np.exp(2j * np.pi * rng.random((count, 2, 3, 1, 3)))
        channels += network.line_of_sight.mT.reshape(2, 3, 4, 1) * phases
    noise = complex_normal(rng, *channels.shape) / np.sqrt(3 * network.max_power)[:, None, None]
    simulated = (channels + noise) @ (channels + noise).conj().mT / 3

    error = abs(ours.mean(0) - simulated.mean(0)) / (simulated.std(0) * (2 / count) ** 0.5)
    assert error.max() < 4
    np.testing.assert_allclose(ours.std(0), simulated.std(0), rtol=0.15)


@given(networks, st.integers(1, 9), seeds)
def test_the_best_guess_is_a_correlation(network, count, seed):
    noise, rng = 1 / (network.num_ues * network.max_power), np.random.default_rng(seed)
    guess = shrink(sample_correlation(network.correlation, None, noise, count, rng), noise, count)
    np.testing.assert_allclose(guess, guess.conj().mT, atol=1e-9 * abs(guess).max())
    values = np.linalg.eigvalsh(guess)
    assert (values[..., 0] >= -1e-9 * values[..., -1]).all()


def test_the_best_guess_is_nearer_to_the_truth_than_the_samples_less_the_noise():
    env, errors = gym.make(ENV, config="sounded"), []
    for seed in range(5):
        observation, _ = env.reset(seed=seed)
        true = env.unwrapped.problem.network
        noise = np.eye(8) / (10 * true.max_power)[:, None, None]
        raw = cfenv.network_from_observation(observation, env).correlation - noise
        guess = cfenv.problem_from_observation(observation, env).network.correlation
        scale = true.gains + noise[:, 0, 0]
        distances = np.linalg.norm([raw, guess] - true.correlation, axis=(-2, -1))
        errors.append((distances / scale).mean((1, 2)))
    raw_error, our_error = np.mean(errors, 0)
    assert our_error < 0.5 * raw_error


def test_more_soundings_bring_the_solver_nearer_to_the_reference():
    def percent(soundings):
        task = cfenv.load_task("sounded", soundings=soundings, **SMALL)
        (result,) = cfenv.evaluate("iwmmse", tasks={"task": task}, progress=False, curves=False)
        assert "all-knowing I-WMMSE" in str(result)
        return cfenv.benchmark.summarize(result.tasks["task"]).percent.value

    few, some, many = map(percent, (1, 16, 1000))
    assert few < some < 94 < many < 101


@cfenv.register
class Blind(cfenv.Knowledge):
    """Shows the same links whatever the truth is, so anything else that differs is a leak."""

    name = "blind"

    def show(self, task, network, rng):
        fixed = some_network(0, network.shape).correlation
        return network.replace(correlation=fixed, ap_positions=None, ue_positions=None)


def twins():
    first = some_network(1, (3, 3, 2, 2), pilots=[0, 0, 1])
    return first, first.replace(correlation=some_network(2, first.shape).correlation)


def blind_task(network, name="lsfd-mr", **changes):
    fields = cfenv.tasks.task.fields_of(network)
    return cfenv.load_task(name, knowledge=Blind(), samples=8, **fields, **changes)


@pytest.mark.parametrize("kind", OBSERVATION_KINDS)
@pytest.mark.parametrize("receiver", RECEIVERS[:2])
def test_no_entry_leaks_the_truth(kind, receiver):
    first, second = twins()
    env = gym.make(ENV, config=blind_task(first, receiver), observation=kind)
    seen, rewards = [], []
    for network in (first, second):
        seen.append(env.reset(seed=0, options={"network": network})[0])
        rewards.append(env.step(np.zeros(env.action_space.shape, np.float32))[1])
    assert_same(*seen)
    assert abs(rewards[0] - rewards[1]) > 0.01


def test_the_simple_form_leaks_nothing():
    env = gym.make("CellFreeUplinkSimple-v0", config=blind_task(twins()[0]))
    assert_same(*(env.reset(seed=0, options={"network": each})[0] for each in twins()))


def test_priorities_are_served_on_what_is_shown():
    task = blind_task(twins()[0], "deadlines", action="priorities", first_arrival_slots=1)
    env, played = gym.make(TRAFFIC, config=task), []
    for network in twins():
        env.reset(seed=0, options={"network": network})
        played.append(env.step(np.zeros(6, np.float32))[4]["precoders"])
    assert abs(played[0]).max() > 0
    assert_same(*played)


@pytest.mark.parametrize("knowledge", ["sounded", "local"])
@pytest.mark.parametrize("receiver", RECEIVERS)
def test_the_reward_uses_the_truth_also_in_torch(knowledge, receiver):
    exact = gym.make(ENV, config=receiver, **SMALL)
    partial = gym.make(ENV, config=receiver, knowledge=knowledge, **SMALL)
    action = np.random.default_rng(0).uniform(-0.3, 0.3, 16).astype(np.float32)
    exact.reset(seed=3), partial.reset(seed=3)
    batch = differentiable.prepare([partial.unwrapped.problem])
    reward = partial.step(action)[1]
    assert reward == exact.step(action)[1]
    in_torch = differentiable.reward(batch, torch.tensor(action, dtype=torch.float64)[None])
    assert in_torch.item() == pytest.approx(reward, rel=1e-4)


@pytest.mark.parametrize("kind", OBSERVATION_KINDS)
@pytest.mark.parametrize("name", ["local", "local-deadlines"])
def test_a_local_ue_sees_nothing_of_the_other_ues(kind, name):
    # A pilot partner would lower the UE's own solo rate, which the UE is told.
    first, other = (some_network(seed, (3, 3, 2, 2), pilots=[0, 1, 2]) for seed in (1, 2))
    correlation = np.concatenate([first.correlation[:, :1], other.correlation[:, 1:]], 1)
    second = first.replace(
        correlation=correlation,
        max_power=first.max_power * [1, 2, 3],
        weights=first.weights * [1, 2, 3],
    )
    env = parallel_env(name, observation=kind, **cfenv.tasks.task.fields_of(first))
    one, two = (env.reset(seed=0, options={"network": each})[0] for each in (first, second))
    assert_same(one["ue_0"], two["ue_0"])
    with pytest.raises(AssertionError):
        assert_same(one["ue_1"], two["ue_1"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make("CellFreeUplinkSimple-v0", config="local"), "CellFreeUeSimple-v0"),
        (lambda: gym.make("CellFreeTrafficSimple-v0", knowledge="local"), "CellFreeUeSimple-v0"),
        (lambda: gym.make(TRAFFIC, config="local-deadlines", action="priorities"), "central"),
        (lambda: gym.make(ENV, config="sounded", soundings=0), "soundings"),
    ],
)
def test_what_does_not_fit_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_relative_reward_is_against_the_all_knowing_reference():
    infos = []
    for name in ("max-min", "sounded", "local"):
        env = cfenv.RelativeReward(gym.make(ENV, config=name))
        env.reset(seed=0)
        infos.append(env.step(np.zeros(160, np.float32))[1])
    assert infos[0] == infos[1] == infos[2]
