"""What a policy is shown, and what its action means, must not depend on what it cannot know."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import cfenv
from cfenv import differentiable
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.rollouts import replay, roll_out
from cfenv.channels.clusters import user_centric
from cfenv.formulas import estimation
from examples.parts.stale_statistics import Stale, Wandering
from tests.support import ENV, complex_normal, some_network, with_features

SIZES = {"num_aps": 6, "num_ues": 4, "ap_antennas": 2, "ue_antennas": 2, "knowledge": "sounded"}
BITS = {"fronthaul_bits": 8, "decisions": ("precoders", "bits")}


def started(**fields):
    env = gym.make(ENV, **SIZES | fields).unwrapped
    return env, env.reset(seed=0)[0]


def test_the_bits_that_are_played_are_those_that_were_asked_for():
    env, observation = started(**BITS)
    guess = cfenv.problem_from_observation(observation, env).network
    bits, problem = 8 * np.random.default_rng(0).dirichlet(np.ones(4), 6), env.problem
    for action in (env.encode(bits=bits, network=guess), env.encode(bits=bits)):
        _, reward, _, _, info = env.step(action)
        assert_allclose(info["bits"], bits, atol=1e-3)
        in_torch = differentiable.reward([problem], torch.tensor(action[None]))
        assert in_torch.item() == pytest.approx(reward)


def test_the_reference_still_plays_the_true_usual_bits():
    task = cfenv.load_task(**SIZES, **BITS)
    own, scores = task.knowing_everything(), []
    policy = cfenv.load_policy("iwmmse", cfenv.CellFreeUplinkEnv(own))
    for each in (task, own):
        played = roll_out(drop := Drop(each, "validation", 0, 1), policy, own)
        scores += [played.score, replay(drop, played.actions).score]
    assert_allclose(scores, scores[-1], 1e-5)
    paid = []
    for each in (task, own):
        env = cfenv.RelativeReward(gym.make(ENV, config=each), "iwmmse")
        env.reset(seed=0)
        paid.append(env.step(np.zeros(16))[4]["reference_reward"])
    assert paid[0] == pytest.approx(paid[1])


@pytest.mark.parametrize("receiver", ["lsfd-mr", "centralized"])
def test_user_centric_clusters_come_from_the_guessed_gains(receiver):
    env, observation = started(clusters="user-centric", num_aps=20, receiver=receiver)
    guess, true = cfenv.problem_from_observation(observation, env).network, env.problem.network
    assert_array_equal(guess.serving, user_centric(guess.gains, guess.groups))
    assert_array_equal(true.serving, guess.serving)
    assert (true.serving != user_centric(true.gains, true.groups)).any()
    batch = differentiable.draw(env.task, 2, generator=torch.Generator().manual_seed(0))
    for known, problem in zip(
        cfenv.problem_from_observation(batch.observation, env), batch.problems, strict=True
    ):
        assert_array_equal(
            problem.network.serving, user_centric(known.network.gains, known.network.groups)
        )


def test_mismatched_estimates_are_those_of_the_guess_on_the_true_pilot_signal():
    true, guess = (with_features(some_network(seed), seed, clusters=False) for seed in (0, 1))
    rng, sharing = np.random.default_rng(0), estimation.Sharing.of(true.groups[None])
    white = complex_normal(rng, 1, 3, true.num_pilots, 4)
    phases = np.exp(1j * rng.uniform(0, 6, (1, 3, 3)))
    links = [(each.correlation[None], each.line_of_sight[None]) for each in (true, guess)]
    found = estimation.mismatched_estimates(
        *links, sharing, true.pilot_precoders[None], white, phases
    )
    sent = [true.pilot_length**0.5 * np.kron(each.T, np.eye(2)) for each in true.pilot_precoders]
    for m, k in np.ndindex(3, 3):
        partners = np.flatnonzero(true.groups == true.groups[k])
        psi, guessed = (
            np.eye(4) + sum(sent[i] @ n.correlation[m, i] @ sent[i].conj().T for i in partners)
            for n in (true, guess)
        )
        surprise = phases[0, m, :, None, None] * (true.line_of_sight - guess.line_of_sight)[m]
        heard = np.linalg.cholesky(psi) @ white[0, m, true.groups[k]]
        heard = heard + sum(sent[i] @ surprise[i].T.ravel() for i in partners)
        stacked = guess.correlation[m, k] @ sent[k].conj().T @ np.linalg.solve(guessed, heard)
        expected = stacked.reshape(2, 2).T + phases[0, m, k] * guess.line_of_sight[m, k]
        assert_allclose(found[0, m, k], expected)


class Truthful(cfenv.Knowledge):
    name = "truthful"


class Flat(cfenv.Knowledge):
    name = "flat"

    def show(self, task, network, rng):
        return network.changed(correlation=network.correlation * np.eye(4) * np.diag([1, 0, 0, 0]))


@pytest.mark.parametrize("rician", [False, True])
def test_the_shown_estimates_come_from_the_shown_statistics(rician):
    env, observation = started(receiver="centralized", knowledge=Truthful(), rician=rician)
    shown = cfenv.problem_from_observation(observation, env).estimates
    assert_allclose(shown, env.problem.estimates, 1e-4, 1e-6)
    if not rician:  # Statistics of rank one give estimates in that direction alone.
        env, observation = started(receiver="centralized", knowledge=Flat())
        shown = cfenv.problem_from_observation(observation, env).estimates.reshape(6, 4, 4)
        assert shown[..., 0].all()
        assert not shown[..., 1:].any()


@pytest.mark.parametrize("fields", [{}, {"receiver": "centralized"}, BITS], ids=str)
def test_knowledge_that_remembers_shows_the_past(fields):
    env, observation = started(knowledge=Stale(2), dynamics=Wandering(), episode_length=6, **fields)
    truths = []
    for step in range(6):
        truths.append(env.problem.network.gains)
        shown = cfenv.network_from_observation(observation, env).gains
        assert_allclose(shown, truths[max(step - 2, 0)], 1e-4)
        observation = env.step(np.zeros(16))[0]
    assert not np.allclose(truths[0], truths[1])
