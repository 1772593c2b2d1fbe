"""Choosing pilots and serving APs: the rules, the searches, and the learned colouring."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch

import cfenv
from cfenv import differentiable
from cfenv.benchmark.leaders import best_classical
from cfenv_agents.training import train
from cfenv_baselines import iwmmse
from cfenv_baselines.assignment.rules import colour, greedy_pilots
from cfenv_baselines.assignment.search import search_serving, search_with_restarts
from tests.support import ENV

TINY = {"num_aps": 6, "num_ues": 6, "num_pilots": 2, "ap_antennas": 2, "area_side": 400}
POLICIES = "random-pilots", "greedy-pilots", "textbook-pilots", "colouring", "contamination"
POLICIES += "choice-search", "pilot-net"


def drops(config, count, **changes):
    env = gym.make(ENV, config=config, **changes).unwrapped
    for seed in range(count):
        yield env, env.reset(seed=seed)[0]


def test_the_search_finds_what_enumeration_finds():
    shares = []
    for env, observation in drops("pilot-choice", 12, **TINY):
        every = [(0, *rest) for rest in itertools.product(range(2), repeat=5)]
        best = env.score(np.array([env.encode(pilots=each) for each in every])).max()
        shares.append(env.score(cfenv.load_policy("choice-search", env)(observation)) / best)
    assert max(shares) < 1 + 1e-6
    assert np.mean(np.array(shares) > 1 - 1e-4) > 0.8
    assert min(shares) > 0.98


def test_no_move_or_swap_improves_on_the_search():
    ((env, _),) = drops("pilots-and-precoders", 1, num_aps=8, num_ues=8, num_pilots=3)
    sent = env.problem.network.no_precoding()
    found = search_with_restarts(env.problem, lambda problem: sent, 0)
    pilots, value = found.chosen["pilots"], found.objective(sent)
    assert value > env.problem.objective(sent)
    for ue, other in itertools.product(range(8), repeat=2):
        moved, swapped = pilots.copy(), pilots.copy()
        moved[ue], swapped[[ue, other]] = other % 3, pilots[[other, ue]]
        for tried in (moved, swapped):
            assert env.problem.with_choices(pilots=tried).objective(sent) < value + 1e-8


@pytest.mark.parametrize("seed", range(5))
def test_the_colouring_finds_the_cheapest_groups_of_a_small_graph(seed):
    costs = np.random.default_rng(seed).exponential(size=(7, 7))
    every = np.array(list(itertools.product(range(3), repeat=7)))
    within = ((every[:, :, None] == every[:, None]) * costs).sum((1, 2))
    found = colour(costs, 3, 16)
    assert ((found[:, None] == found) * costs).sum() == pytest.approx(within.min())


def test_the_greedy_rule_moves_the_worst_ue_to_the_quietest_pilot():
    ((env, _),) = drops("pilot-choice", 1, **TINY)
    crowded = env.problem.with_choices(pilots=np.zeros(6, int))
    worst = crowded.spectral_efficiency(crowded.network.no_precoding()).argmin()
    moved = greedy_pilots(env.problem, np.zeros(6, int), 1)
    np.testing.assert_array_equal(moved, np.arange(6) == worst)


def test_the_textbooks_rule_is_that_of_the_scenario():
    for env, observation in drops("pilot-choice", 3, pilot_rule="textbook", **TINY):
        info = env.step(cfenv.load_policy("textbook-pilots", env)(observation))[-1]
        np.testing.assert_array_equal(info["pilots"], env.problem.network.groups)


@pytest.mark.parametrize("name", POLICIES)
def test_each_plays_other_sizes_and_receivers_or_refuses(name):
    changes = TINY | {"num_pilots": 3, "samples": 8, "rician": True}
    changes["receiver"] = "lsfd-mr" if name == "pilot-net" else "lsfd-lmmse"
    for env, observation in drops("pilots-and-precoders", 1, **changes):
        _, reward, _, _, info = env.step(cfenv.load_policy(name, env)(observation))
        assert reward > env.problem.with_choices(pilots=info["pilots"]).objective(
            env.problem.network.no_precoding()
        )
    with pytest.raises(cfenv.UnsupportedTask, match="pilots"):
        cfenv.load_policy(name, gym.make(ENV, config="proportional-fair"))


@pytest.mark.long
def test_the_policies_rank_as_the_manual_says():
    names = "random-pilots", "iwmmse", "colouring", "pilot-net"
    results = cfenv.evaluate(*names, suite="quick-pilots", tasks="pilots-and-precoders")
    means = [each.tasks["pilots-and-precoders"].mean for each in results]
    assert means == sorted(means)


class FewLinks(cfenv.DecisionObjective):
    name = "few-links"

    def reward(self, efficiency, decision, network):
        return efficiency.sum() - 0.1 * decision.serving.sum()


def test_the_search_over_serving_aps_finds_what_enumeration_finds():
    changes = {"num_aps": 3, "num_ues": 2, "area_side": 200, "objective": FewLinks()}
    for env, _ in drops("small", 4, decisions=("precoders", "serving"), **changes):
        sent = env.problem.network.no_precoding()
        masks = np.reshape(list(itertools.product([False, True], repeat=6)), (-1, 3, 2))
        best = max(env.problem.with_choices(serving=each).objective(sent) for each in masks)
        assert search_serving(env.problem, sent).objective(sent) == pytest.approx(best)


def test_the_best_classical_policy_makes_the_choice_or_says_that_it_does_not():
    for choice in ("pilots", "serving"):
        task = cfenv.load_task("small", decisions=("precoders", choice))
        assert best_classical.stands_for(task) == "choice-search"
    with pytest.warns(UserWarning, match="leaves pilots at the default"):
        best_classical.stands_for(cfenv.load_task("deadlines", decisions=("precoders", "pilots")))


def test_the_torch_reward_says_that_no_gradient_reaches_the_pilots():
    ((env, _),) = drops("pilots-and-precoders", 1, **TINY)
    action = env.encode(iwmmse(env.problem).precoders)
    actions = torch.tensor(action[None], requires_grad=True)
    with pytest.warns(differentiable.NoGradient, match="pilots"):
        differentiable.reward([env.problem], actions).sum().backward()
    assert not actions.grad.reshape(6, -1)[:, -2:].any()
    assert differentiable.reward([env.problem], actions.detach()).item() == pytest.approx(
        env.score(action), rel=1e-5
    )


def test_pilot_net_learns_on_a_task_of_ones_own(tmp_path):
    task = cfenv.load_task("pilot-choice", **TINY | {"num_ues": 9, "num_pilots": 3})
    settings = {"rounds": 1, "steps_per_round": 120, "validation_drops": 2, "variations": []}
    path = train("pilot-net", task, tmp_path, **settings)
    learned, rule = cfenv.evaluate(path, "colouring", tasks={"mine": task})
    assert learned.tasks["mine"].mean > rule.tasks["mine"].mean
