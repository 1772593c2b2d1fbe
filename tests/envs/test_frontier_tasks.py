"""The decisions `bits` and `pilot_matrices` in the environment, the solvers and `cfenv solve`."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.io import loadmat

import cfenv
from cfenv import differentiable
from cfenv.receivers.pilot_matrices import orthogonal_matrices
from cfenv.support.registry import find
from cfenv_baselines import choice_ascent, gradient_ascent, iwmmse, joint_ascent
from tests.receivers.test_frontier import some_bits, some_matrices
from tests.support import CFENV, DATA, ENV, TRAFFIC, run, some_precoders

SMALL = {"num_aps": 5, "num_ues": 4, "ue_antennas": 2, "area_side": 500, "samples": 16}
BOTH = ("precoders", "bits", "pilot_matrices")


def started(config, seed=0, **changes):
    env = gym.make(ENV, config=config, **SMALL | changes).unwrapped
    return env, env.reset(seed=seed)[0]


def test_the_zero_action_plays_the_references_rule():
    env, _ = started("fronthaul")
    gains = env.problem.network.gains
    claims = (gains / gains.sum(0)) ** 2
    info = env.step(np.zeros(env.action_space.shape, np.float32))[4]
    assert_allclose(info["bits"], 12 * claims / claims.sum(1, keepdims=True))


@pytest.mark.parametrize("receiver", ["lsfd-mr", "lsfd-lmmse"])
def test_the_zero_action_plays_the_networks_own_pilots(receiver):
    free, _ = started("free-pilots", receiver=receiver)
    plain, _ = started("free-pilots", receiver=receiver, decisions=("precoders",))
    assert free.score(np.zeros(16)) == pytest.approx(plain.score(np.zeros(16)), rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_every_decision_can_be_reached(seed):
    env, observation = started("fronthaul", seed, decisions=(*BOTH, "serving"))
    network = cfenv.network_from_observation(observation, env)
    bits = some_bits(network, 12, seed) * (np.arange(5) != seed)[:, None]
    chosen = {"bits": bits, "pilot_matrices": some_matrices(network, seed)}
    chosen["serving"] = np.random.default_rng(seed).random((5, 4)) < 0.8
    precoders = some_precoders(network, seed)
    expected = env.problem.with_choices(**chosen).objective(precoders)
    action = env.encode(precoders, network=network, **chosen)
    assert action in env.action_space
    _, reward, _, _, info = env.step(action)
    assert reward == pytest.approx(expected, rel=1e-4)
    assert (info["bits"][bits == 0] == 0).all()
    for name, value in chosen.items():
        assert_allclose(info[name], value, atol=1e-4)


def test_no_action_passes_a_limit():
    env, _ = started("fronthaul", decisions=BOTH)
    for action in (np.ones(env.action_space.shape), env.action_space.sample()):
        env.reset(seed=0)
        info = env.step(action)[4]
        assert (info["bits"].sum(1) <= 12 + 1e-9).all()
        assert (np.linalg.norm(info["pilot_matrices"], axis=(1, 2)) ** 2 <= 4 * 0.2 + 1e-9).all()


@pytest.mark.parametrize("receiver", ["lsfd-mr", "lsfd-lmmse"])
def test_the_torch_reward_has_the_environments_value_and_slope(receiver):
    env, _ = started("fronthaul", decisions=BOTH, receiver=receiver)
    action, step = np.random.default_rng(0).uniform(-0.1, 0.1, (2, *env.action_space.shape))
    tensor = torch.tensor(action[None], requires_grad=True)
    reward = differentiable.reward([env.problem], tensor)
    reward.backward()
    assert reward.item() == pytest.approx(env.score(action), rel=1e-8)
    change = (env.score(action + 1e-5 * step) - env.score(action - 1e-5 * step)) / 2e-5
    assert tensor.grad[0].numpy() @ step == pytest.approx(change, rel=1e-4)


def test_the_compiled_objective_has_the_slopes_of_the_torch_one():
    problems = [started("fronthaul", seed)[0].problem for seed in range(2)]
    slopes = []
    for in_torch in (False, True):
        precoders = torch.tensor(np.array([some_precoders(p.network) for p in problems]))
        bits = torch.tensor(np.array([some_bits(p.network, 12) for p in problems]))
        precoders.requires_grad_(), bits.requires_grad_()
        if in_torch:
            se = differentiable.spectral_efficiency(problems, precoders, bits=bits)
            values = se.log().mean(-1).exp()
        else:
            values = differentiable.compiled_objective(problems, precoders, bits=bits)
        slopes.append(torch.autograd.grad(values @ values.new_tensor([1, 2]), [precoders, bits]))
    for ours, theirs in zip(*slopes, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {"decisions": BOTH, "fronthaul_bits": 6},
        {"receiver": "centralized", "fronthaul_bits": 6},
        {"joint_pilots": True, "fronthaul_bits": 6, "decisions": ("precoders", "bits")},
        {"knowledge": "sounded", "fronthaul_bits": 6, "decisions": ("precoders", "bits")},
    ],
)
def test_the_promises_of_the_parts_hold(changes):
    fields = dict(changes)
    cfenv.check_part(find(cfenv.Receiver, fields.pop("receiver", "lsfd-mr")), **fields)


def test_traffic_suffers_from_a_limit_too():
    def goodput(**changes):
        env, total = (
            gym.make(TRAFFIC, action="priorities", episode_length=24, **SMALL, **changes),
            0,
        )
        env.reset(seed=0)
        for _ in range(24):
            total += env.step(np.zeros(env.action_space.shape, np.float32))[1]
        return total

    assert 0 < goodput(fronthaul_bits=3) < 0.7 * goodput()


def test_choosing_the_bits_beats_the_best_precoders_under_the_rule():
    problem = started("fronthaul")[0].problem
    found = choice_ascent(problem, ["bits"])
    earned = problem.with_choices(**found.choices).objective(found.precoders)
    assert earned == pytest.approx(found.objective)
    assert earned > 1.01 * gradient_ascent(problem).objective >= iwmmse(problem).objective


def test_free_pilots_end_above_pilot_precoders():
    problem = started("free-pilots", ue_antennas=1, num_aps=12, num_ues=8, num_pilots=4)[0].problem
    found, orthogonal = choice_ascent(problem, ["pilot_matrices"], 50), joint_ascent(problem)
    earned = problem.with_choices(**found.choices).objective(found.precoders)
    assert earned == pytest.approx(found.objective)
    assert earned > orthogonal.objective
    matrices = orthogonal_matrices(problem.network, orthogonal.pilot_precoders)
    as_matrices = problem.with_choices(pilot_matrices=matrices).objective(orthogonal.precoders)
    assert as_matrices == pytest.approx(orthogonal.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"decisions": ("precoders", "bits")}, "set fronthaul_bits"),
        ({"config": "fronthaul", "receiver": "centralized"}, "leave 'bits' out"),
        ({"config": "free-pilots", "receiver": "centralized"}, "not orthogonal"),
        ({"config": "free-pilots", "joint_pilots": True}, "leave out joint_pilots"),
        ({"fronthaul_bits": -1}, "fronthaul_bits"),
    ],
)
def test_bad_tasks_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ENV, **changes)


def test_the_map_shows_the_bits():
    frames = []
    for bits in (0.0, 3.0):
        env, _ = started("fronthaul", render_mode="rgb_array")
        env.step(env.encode(env.problem.network.no_precoding(), bits=np.full((5, 4), bits)))
        frames.append((env.render()[:, :550] < 250).any(-1).sum())
    assert frames[1] > 1.3 * frames[0]


@pytest.mark.parametrize(
    ("options", "chosen"),
    [
        ("--fronthaul-bits 6", ["bits"]),
        ("--fronthaul-bits 6 --decide bits --policy gradient", ["bits"]),
        ("--decide pilot_matrices --policy separated-pilots", ["pilot_matrices"]),
    ],
)
def test_solve_exports_a_whole_decision_that_earns_its_se(options, chosen, tmp_path):
    done = run(*CFENV, "solve", DATA / "plain.mat", *options.split(), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    saved = loadmat(tmp_path / "plain-precoders.mat")
    fields = {
        name: np.moveaxis(saved[name], -1, 0) if saved[name].ndim == 3 else saved[name]
        for name in ("precoders", *chosen)
    }
    budget = 6 if "bits" in chosen else None
    problem = cfenv.make_problem(cfenv.load_network(DATA / "plain.mat"), fronthaul_bits=budget)
    precoders = fields.pop("precoders")
    se = problem.with_choices(**fields).spectral_efficiency(precoders)
    assert_allclose(se, saved["spectral_efficiency"].ravel(), rtol=1e-6)
