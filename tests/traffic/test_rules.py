"""The bookkeeping of CellFreeTraffic-v0, against a plain loop over UEs and slots."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cfenv
from cfenv.traffic import priority_action
from cfenv_baselines import iwmmse, iwmmse_fast
from tests.support import RECEIVERS, TRAFFIC, assert_same, seeds, some_network


def small(**fields):
    return gym.make(TRAFFIC, config="small", **{"episode_length": 24, "load": 0.5, **fields})


def play(env, seed, policy=None):
    """Each slot's traffic and problem before the step, and the step's results."""
    observation, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    for _ in range(env.unwrapped.task.episode_length):
        before = cfenv.traffic_from_observation(observation, env), env.unwrapped.problem
        step = env.step(env.action_space.sample() if policy is None else policy(observation))
        observation = step[0]
        yield *before, step


def arrivals(env, seed, policy=None):
    """(slot, UE, slots, size) of each frame, as the observations show them."""
    found, free_from = [], np.zeros(env.unwrapped.task.num_ues)
    for slot, (traffic, _, _) in enumerate(play(env, seed, policy)):
        for k in np.flatnonzero((traffic.size > 0) & (free_from <= slot)):
            found.append((slot, k, traffic.slots_left[k], traffic.size[k]))
            free_from[k] = slot + traffic.slots_left[k]
    return found


def silence(observation):
    return np.tile(-np.eye(2).ravel() / np.sqrt(2), 4)


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("battery", [None, 3])
def test_against_a_plain_loop(receiver, battery):
    env = small(
        receiver=receiver,
        samples=8,
        battery_slots=battery,
        weight_range=(0.5, 2),
        size_range=(0.1, 1 if battery else 3),
    )
    coming = {(slot, k): (slots, size) for slot, k, slots, size in arrivals(env, 1, silence)}
    frames, energy, outcomes = {}, np.full(4, 0.2 * (battery or np.inf)), set()
    steps = play(env, 1, lambda observation: np.zeros(16))
    for slot, (traffic, problem, (observation, reward, ended, truncated, info)) in enumerate(steps):
        for k in range(4):
            if (slot, k) in coming:
                slots, size = coming[slot, k]
                frames[k] = {"size": size, "remaining": size, "slots_left": slots}
        for name in ("size", "remaining", "slots_left"):
            shown = [frames[k][name] if k in frames else 0 for k in range(4)]
            assert_allclose(getattr(traffic, name), shown, atol=1e-4)
        assert_allclose(traffic.energy, energy, atol=1e-6)
        assert traffic.slots_to_end == 24 - slot

        power = np.array([min(0.2, energy[k]) if k in frames else 0 for k in range(4)])
        precoders = np.sqrt(power / 2)[:, None, None] * np.eye(2)
        efficiency, earned, fates = problem.spectral_efficiency(precoders), 0, {}
        energy = np.maximum(energy - power, 0)
        for k, frame in list(frames.items()):
            frame["remaining"] -= efficiency[k]
            frame["slots_left"] -= 1
            if frame["remaining"] <= 0 or frame["slots_left"] == 0:
                fates[k] = "completed" if frames.pop(k)["remaining"] <= 0 else "missed"
                earned += problem.network.weights[k] * frame["size"] * (fates[k] == "completed")
        assert_allclose(info["precoders"], precoders, atol=1e-7)
        assert_allclose(info["energy_used"], power, atol=1e-12)
        assert reward == pytest.approx(earned, rel=1e-5)
        for fate in ("completed", "missed"):
            assert info[fate].tolist() == [fates.get(k) == fate for k in range(4)]
        assert (ended, truncated, observation in env.observation_space) == (slot == 23, False, True)
        outcomes |= set(fates.values())
    assert outcomes == {"completed", "missed"}


@given(seeds, st.sampled_from(["precoders", "priorities"]), st.floats(0.1, 5), st.floats(0.01, 1))
def test_no_action_earns_a_frame_twice_or_overdraws_a_battery(seed, action, battery, load):
    env = small(action=action, battery_slots=battery, load=load, episode_length=16)
    infos = [step[-1] for _, _, step in play(env, seed, lambda _: 3 * env.action_space.sample())]
    frames = arrivals(small(load=load, episode_length=16), seed)
    for slot, k, slots, size in frames:
        window = infos[slot : slot + slots]
        assert sum(int(info["completed"][k]) + int(info["missed"][k]) for info in window) == 1
        assert sum(info["goodput"][k] for info in window) <= size * (1 + 1e-6)
    assert sum(info["completed"].sum() + info["missed"].sum() for info in infos) == len(frames)
    spent = sum(np.linalg.norm(info["precoders"], axis=(1, 2)) ** 2 for info in infos)
    assert (spent <= 0.2 * battery * (1 + 1e-12)).all()


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_arrivals_never_depend_on_actions(receiver):
    env = small(receiver=receiver, samples=8)
    assert arrivals(env, 3) == arrivals(env, 3, silence) != arrivals(env, 4)


def test_the_frames_follow_their_distributions():
    env = gym.make(
        TRAFFIC,
        num_aps=2,
        num_ues=200,
        ue_antennas=1,
        coherence_length=np.inf,
        observation="compact",
    )
    frames = np.array(arrivals(env, 0, lambda _: np.zeros(200)))
    solo = cfenv.traffic_from_observation(env.reset(seed=0)[0], env).solo_rate
    slot, ue, slots, size = frames[np.argsort(frames[:, 1], kind="stable")].T
    follows = np.diff(ue) == 0
    assert set(slot[np.append(True, ~follows)]) == set(range(8))
    assert set(slots) == set(range(4, 13))
    assert (slot + slots).max() == 64
    gaps = (np.diff(slot) - slots[:-1])[follows & (slot[:-1] < 30)]
    assert_allclose([gaps.mean(), (gaps == 0).mean()], [1.5, 0.4], rtol=0.12)
    shares = size / (0.8 * slots * solo[ue.astype(int)])
    assert_allclose([shares.min(), shares.mean(), shares.max()], [0.5, 1, 1.5], atol=0.02)


def test_the_solo_rate_on_your_own_network_with_an_unheard_ue():
    network = some_network(shape=(8, 4, 2, 2))
    network = network.replace(
        correlation=network.correlation * np.array([1, 0, 1, 1])[:, None, None]
    )
    env, problem = small(), cfenv.make_problem(network)
    observation, _ = env.reset(seed=0, options={"network": network})
    alone = [
        problem.spectral_efficiency(network.no_precoding() * on[:, None, None]).sum()
        for on in np.eye(4)
    ]
    assert_allclose(cfenv.traffic_from_observation(observation, env).solo_rate, alone, rtol=1e-6)
    assert not any(env.step(np.zeros(16))[-1]["missed"][1] for _ in range(24))


def test_the_observation_hides_future_frames_and_shows_when_one_can_come():
    env, twin = small(load=0.01), small(load=0.01)
    env.reset(seed=0), twin.reset(seed=0)
    twin.unwrapped.episodes.memory.arriving_size[:, 10:] *= 2
    same, waits = [], np.zeros(4)
    for _ in range(23):
        observation, other = env.step(np.zeros(16))[0], twin.step(np.zeros(16))[0]
        same.append(all(np.array_equal(observation[key], other[key]) for key in other))
        # These small frames are complete at once, yet the next waits for their deadline.
        assert not observation["frame_size"][waits > 1].any()
        waits = np.rint(24 * observation["frame_window"])
    assert all(same[:9])
    assert not all(same)


def test_the_last_slot_is_terminal_because_nothing_can_follow_it():
    env = small()
    *_, (_, _, (observation, _, terminated, truncated, _)) = play(env, 0)
    traffic = cfenv.traffic_from_observation(observation, env)
    assert (terminated, truncated, traffic.slots_to_end, traffic.size.any()) == (
        True,
        False,
        0,
        False,
    )
    assert env.step(np.zeros(16))[1] == 0


@pytest.mark.parametrize("discount", [1, 0.9])
def test_shaping_leaves_every_policys_return_as_it_was(discount):
    for seed in range(3):
        plain, shaped = (
            np.array([step[1] for _, _, step in play(small(**fields), seed)])
            for fields in ({}, {"shaping": True, "shaping_discount": discount})
        )
        assert np.count_nonzero(shaped) > np.count_nonzero(plain)
        assert (shaped - plain) @ discount ** np.arange(24) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("receiver", ["lsfd-mr", "centralized"])
def test_priorities_and_the_reference_are_iwmmse_on_the_ues_with_frames(receiver):
    """The silent UEs' pilots still count, so they get no weight and no start, but stay."""
    priorities, factors = np.array([1, 5, 0, 0.3]), np.array([2, 1, 1, 0.5])
    for action in ("priorities", "precoders"):
        env = small(receiver=receiver, battery_slots=6, action=action)
        policy = lambda _: priority_action(priorities, factors)  # noqa: E731
        solve, weights, scale = iwmmse_fast, priorities, factors
        if action == "precoders":
            policy, solve, weights, scale = cfenv.load_policy("iwmmse", env), iwmmse, 1, 1
        for traffic, problem, (*_, info) in play(env, 2, policy):
            caps = np.minimum(
                scale * np.minimum(0.2, traffic.energy / traffic.slots_to_end), traffic.energy
            )
            on = weights * (traffic.size > 0)
            capped = problem.network.changed(weights=on, max_power=caps.clip(1e-30, 0.2))
            same = cfenv.make_problem(
                problem.network, receiver, estimates=problem.estimates, backend="numpy"
            )
            same = replace(same, network=capped)
            start = same.network.no_precoding() * (on > 0)[:, None, None]
            expected = same.spectral_efficiency(solve(same, initial=start).precoders)
            assert_allclose(info["spectral_efficiency"], expected, atol=2e-3)


def test_priorities_are_not_solved_on_the_samples_behind_the_reward():
    network = some_network(shape=(8, 4, 2, 2))
    sent = []
    for seed in range(2):
        env = small(receiver="lsfd-lmmse", samples=8, action="priorities", first_arrival_slots=1)
        env.reset(seed=seed, options={"network": network})
        sent.append(env.step(np.zeros(8))[-1])
    assert_same(sent[0]["precoders"], sent[1]["precoders"])
    assert (sent[0]["spectral_efficiency"] != sent[1]["spectral_efficiency"]).any()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"load": 0}, "load is 0"),
        ({"lode": 1}, "did you mean 'load'"),
        ({"deadline_range": (5, 3)}, "lower end first"),
        ({"arrival_probability": 0}, "arrival_probability is 0"),
        ({"battery_slots": -1}, "battery_slots is -1"),
        ({"episode_length": 2}, "no frame fits"),
        ({"objective": "max-min"}, "pays for frames"),
        ({"action": "priorities", "joint_pilots": True}, "sets no pilots"),
    ],
)
def test_bad_fields(fields, message):
    with pytest.raises(ValueError, match=message):
        small(**fields)
