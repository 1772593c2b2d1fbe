"""Choices and limits of one's own, and the one way from a decision to its reward."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import cfenv
import cfenv_baselines as baselines
from cfenv import benchmark, datasets, differentiable
from cfenv.envs.multiagent import parallel_env
from cfenv.support import plugins
from examples.parts import (
    channel_ageing,
    coarse_converters,
    exposure_limit,
    phase_shifters,
    pilot_powers,
    sleeping_aps,
    stale_statistics,
)
from tests.support import ENV, some_precoders

Sleep, Exposure = sleeping_aps.Sleep, exposure_limit.ExposureLimited
SIZES = {"num_aps": 5, "num_ues": 4, "ap_antennas": 2, "ue_antennas": 2, "samples": 16}


def started(**fields):
    env = gym.make(ENV, **SIZES | fields).unwrapped
    return env, env.reset(seed=0)[0]


def random_action(env, seed=0):
    return np.random.default_rng(seed).uniform(-0.9, 0.9, env.action_space.shape)


@pytest.mark.long
@pytest.mark.parametrize(
    ("example", "policy", "lowest", "highest"),
    [
        (sleeping_aps, sleeping_aps.strongest_awake, 1.02, 2),
        (exposure_limit, "iwmmse", 0.5, 1),
        (stale_statistics, "iwmmse", 0.8, 0.999),
        (coarse_converters, "no-precoding", 0.5, 0.99),
        (channel_ageing, "no-precoding", 0.5, 0.99),
        (phase_shifters, "gradient", 1.05, 2),
        (pilot_powers, "gradient", 1, 1.5),
    ],
    ids=lambda each: getattr(each, "__name__", None),
)
def test_a_twist_is_scored_and_verified(example, policy, lowest, highest, tmp_path, few_drops):
    options = {"keep_actions": True, "out": tmp_path, "progress": False}
    (result,) = cfenv.evaluate(policy, tasks={"twist": example.TASK}, **options)
    scores = result.tasks["twist"]
    assert lowest < np.sum(scores.runs[0].scores) / np.sum(scores.reference) < highest
    (file,) = tmp_path.glob("*.json")
    assert benchmark.verify(file) == []


@pytest.mark.parametrize("receiver", ["lsfd-mr", "lsfd-lmmse", "centralized"])
def test_sleeping_aps_are_as_if_they_were_not_there(receiver):
    env, _ = started(decisions=("precoders", Sleep()), receiver=receiver)
    problem, mask = env.problem, np.array([0, 1, 0, 1, 0], bool)
    precoders = some_precoders(problem.network)
    _, reward, _, _, info = env.step(env.encode(precoders, sleep=mask))
    assert_array_equal(info["sleep"], mask)
    assert reward == pytest.approx(problem.with_choices(sleep=mask).objective(precoders), 1e-5)
    if receiver != "lsfd-lmmse":
        own = problem.own_network
        fewer = cfenv.Network(own.correlation[~mask], 2, own.pilots)
        block = None if problem.estimates is None else problem.estimates[~mask]
        expected = cfenv.make_problem(fewer, receiver, estimates=block).objective(precoders)
        assert reward == pytest.approx(expected, 1e-5)
    # A choice starts from the network's own state, and not from the last choice.
    awake = problem.with_choices(sleep=mask).with_choices(sleep=[0] * 5)
    assert awake.objective(precoders) == pytest.approx(problem.objective(precoders))


def test_a_choice_of_the_aps_works_in_each_form_or_is_refused(tmp_path):
    task = cfenv.load_task(**SIZES, decisions=(Sleep(), "precoders", "pilots"), episode_length=2)
    env = gym.make(ENV, config=task).unwrapped
    env.reset(seed=0)
    assert env.action_space.shape == (4 * (4 + 2) + 5,)
    graph = cfenv.graph_from_observation(env.step(env.encode(sleep=[1, 0, 0, 0, 0]))[0], env)
    assert graph.nodes["ap"][:, graph.columns["ap"]["last_ap_action"]].ravel().tolist() == [
        1,
        0,
        0,
        0,
        0,
    ]
    assert pickle.loads(pickle.dumps(env)).score(np.zeros(16)) == env.score(np.zeros(29))
    simple = gym.make("CellFreeUplinkSimple-v0", config=task)
    simple.reset(seed=0)
    assert simple.step(np.zeros(8))[4]["absolute_reward"] == pytest.approx(env.score(np.zeros(29)))
    datasets.write_dataset(
        tmp_path / "set", task=task.replace(episode_length=1), drops=2, progress=False
    )
    assert datasets.load_dataset(tmp_path / "set")[0]["action"].shape == (29,)
    with pytest.raises(cfenv.UnsupportedTask, match="belongs to the APs"):
        parallel_env(task)
    with pytest.raises(ValueError, match="belongs to the APs"):
        task.replace(knowledge="local")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sleep": [0.3] * 5}, r"sleep is 0.3 at \[0\], which no action gives"),
        ({"sleep": [0] * 4}, r"sleep has shape \(4,\)"),
        ({"slep": [0] * 5}, "slep was given"),
    ],
)
def test_an_infeasible_value_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        started(decisions=("precoders", Sleep()))[0].encode(**given)


def test_a_choices_parameters_are_in_the_fingerprint():
    suites = [
        benchmark.suite.SuiteTask(cfenv.load_task(decisions=(Exposure(watts),)), "test", 1, 1)
        for watts in (0.05, 0.1)
    ]
    assert suites[0].definition() != suites[1].definition()


@pytest.mark.parametrize("receiver", ["lsfd-mr", "lsfd-lmmse", "centralized"])
def test_the_reference_solver_sets_precoders_that_are_left_out(receiver):
    env, _ = started(decisions=("pilots",), receiver=receiver)
    problem, pilots = env.problem, [0, 0, 0, 1]
    action = env.encode(pilots=pilots)
    assert action.shape == (8,)
    _, reward, _, _, info = env.step(action)
    chosen = problem.with_choices(pilots=pilots)
    assert reward == pytest.approx(chosen.objective(info["precoders"]))
    if receiver != "lsfd-lmmse":  # There, the solver has samples of its own.
        assert reward == pytest.approx(baselines.iwmmse(chosen).objective)
    assert differentiable.reward([problem], torch.tensor(action[None])).item() == pytest.approx(
        reward
    )
    with pytest.raises(ValueError, match="a solver sets them"):
        env.encode(info["precoders"])


@pytest.mark.parametrize("name", sorted(plugins.registered("policies")))
def test_no_policy_mistakes_other_numbers_for_precoders(name):
    # With four pilots, this action is as long as one of precoders.
    env, observation = started(decisions=("pilots",), num_pilots=4)
    try:
        action = cfenv.load_policy(name, env)(observation)
    except cfenv.UnsupportedTask:
        assert name not in ("iwmmse", "no-precoding", "best-classical")
    else:
        # One that assigns pilots gives each UE one, and any other keeps the network's own.
        each = np.sort(action.reshape(4, 4))
        assert not action.any() or (each == [-1, -1, -1, 1]).all()


LIMITED = [
    {},
    {"joint_pilots": True},
    {"receiver": "centralized"},
    {"receiver": "lsfd-lmmse", "objective": "max-min"},
    {"more": ("pilot_matrices",)},
    {"more": ("bits", "serving"), "fronthaul_bits": 6},
]


@pytest.mark.parametrize("fields", LIMITED, ids=str)
def test_a_limit_holds_on_every_way_to_the_reward(fields):
    limit, fields = Exposure(0.02), dict(fields)
    env, observation = started(decisions=(limit, *fields.pop("more", ())), **fields)
    problem, action = env.problem, random_action(env)
    leaf = torch.tensor(action[None], requires_grad=True)
    in_torch = differentiable.reward([problem], leaf)
    in_torch.backward()
    direction = 1e-6 * random_action(env, 1)
    change = env.score(action + direction) - env.score(action - direction)
    assert 2 * leaf.grad[0].numpy() @ direction == pytest.approx(change, 1e-3)
    _, reward, _, _, info = env.step(action)
    assert in_torch.item() == pytest.approx(reward)
    assert limit.exposure(problem.network.pilot_precoders).max() <= 0.02 + 1e-12
    for key in {"precoders", "pilot_precoders", "pilot_matrices"} & info.keys():
        symbols = 4 if key == "pilot_matrices" else 1
        assert limit.exposure(info[key]).max() / symbols == pytest.approx(0.02)

    problem = cfenv.problem_from_observation(observation, env)
    solvers = baselines.iwmmse, baselines.iwmmse_fast, baselines.power_control
    found = [solve(problem) for solve in (baselines.gradient_ascent, *solvers)]
    for solution in found:
        assert limit.exposure(solution.precoders).max() <= 0.02 + 1e-12
        assert solution.objective == pytest.approx(problem.objective(solution.precoders))
    assert env.task.reference_policy == "gradient"
    assert found[0].objective >= 0.995 * max(each.objective for each in found)


def test_the_reference_under_a_limit_finds_what_a_constrained_solver_does():
    from scipy.optimize import minimize

    limit = Exposure(0.03)
    problem = started(decisions=(limit,))[0].problem
    free, start = (
        cfenv.make_problem(problem.network),
        problem.limited(some_precoders(problem.network)),
    )

    def matrices(x):
        return x.view(complex).reshape(start.shape)

    def slack(x):
        power = (abs(matrices(x)) ** 2).sum((1, 2))
        return np.concatenate([0.03 - limit.exposure(matrices(x)), 0.2 - power])

    best = minimize(
        lambda x: -free.objective(matrices(x.copy())),
        start.ravel().view(float),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: 30 * slack(x.copy())},
        options={"maxiter": 300},
    )
    assert baselines.gradient_ascent(problem).objective >= -0.995 * best.fun


def test_pilots_that_a_solver_chooses_keep_the_limit():
    limit = Exposure(0.02)
    problem = started(decisions=(limit,), joint_pilots=True)[0].problem
    found = baselines.joint_ascent(problem, restarts=0, rounds=1)
    assert limit.exposure(found.pilot_precoders).max() <= 0.02 + 1e-12
    again = problem.with_pilot_precoders(found.pilot_precoders).objective(found.precoders)
    assert again == pytest.approx(found.objective)


class Loudness(cfenv.Precoders):
    name = "loudness"

    def shape(self, task):
        return ()

    def decode(self, task, network, numbers):
        eye = cfenv.array_namespace(numbers).eye(task.ue_antennas, dtype=numbers.dtype)
        return ((1 + numbers.clip(max=0)) * (network.max_power / 2) ** 0.5)[:, None, None] * eye

    def encode(self, task, network, value):
        return value[:, 0, 0].real / (network.max_power / 2) ** 0.5 - 1


def test_precoders_may_have_numbers_of_ones_own():
    cfenv.check_part(Loudness())
    env, observation = started(decisions=(Loudness(),))
    best = baselines.power_control(env.problem).objective
    assert env.score(cfenv.load_policy("gradient", env)(observation)) == pytest.approx(best, 1e-3)
    with pytest.raises(cfenv.UnsupportedTask, match="without the usual 'precoders'"):
        cfenv.load_policy("general", env)


def test_a_receiver_that_sees_one_block_refuses_a_choice_that_changes_its_links():
    with pytest.raises(cfenv.UnsupportedTask, match="choose an LSFD receiver"):
        started(decisions=("precoders", phase_shifters.Phases()), receiver="centralized")


def test_one_row_can_be_scored_under_several_choices_at_once():
    env, _ = started(decisions=("precoders", "pilots", "serving"))
    actions = np.array([random_action(env, seed) for seed in range(3)])
    together = env.episodes.score(np.zeros(3, int), actions).rewards
    assert_allclose(together, list(map(env.score, actions)))
