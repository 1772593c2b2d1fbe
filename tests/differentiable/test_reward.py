import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import cfenv
from cfenv import differentiable
from cfenv_baselines import iwmmse
from tests.support import (
    ALL_RECEIVERS,
    DEGENERATE,
    ENV,
    RECEIVERS,
    degenerate_network,
    problem_for,
    some_network,
    some_precoders,
)


def batch_of(receiver):
    """Two problems whose pilot groups differ in number and size."""
    networks = [
        some_network(i, (2, 3, 2, 2), pilots=p) for i, p in enumerate([[0, 1, 2], [0, 0, 0]])
    ]
    problems = [problem_for(network, receiver, samples=6) for network in networks]
    data, pilots = (
        torch.tensor(np.stack([some_precoders(n, seed) for n in networks]), requires_grad=True)
        for seed in (0, 1)
    )
    return problems, data, pilots


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-3)])
@pytest.mark.parametrize(
    "task",
    [
        {},
        {"config": "weighted", "power_range": (0.05, 0.3)},
        {"receiver": "centralized"},
        {"receiver": "lsfd-lmmse", "samples": 32},
        {"joint_pilots": True},
        {"joint_pilots": True, "receiver": "lsfd-lmmse", "samples": 32},
    ],
    ids=str,
)
def test_it_is_the_environments_reward(task, dtype, tolerance):
    envs = gym.make_vec(ENV, 3, **task)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = envs.action_space.sample()
    reward = differentiable.reward(envs.problems, torch.tensor(actions, dtype=dtype))
    assert reward.dtype == dtype
    assert_allclose(reward, envs.step(actions)[1], rtol=tolerance)


@pytest.mark.parametrize("receiver", ALL_RECEIVERS)
def test_gradcheck(receiver):
    problems, data, pilots = batch_of(receiver)
    batch = differentiable.prepare(problems)
    inputs = (data,) if receiver == "centralized" else (data, pilots)
    assert torch.autograd.gradcheck(
        lambda *both: differentiable.spectral_efficiency(batch, *both), inputs, fast_mode=True
    )
    expected = [
        p.spectral_efficiency(f) for p, f in zip(problems, data.detach().numpy(), strict=True)
    ]
    assert_allclose(differentiable.spectral_efficiency(batch, data).detach(), expected, atol=1e-10)


@pytest.mark.parametrize("receiver", ALL_RECEIVERS)
def test_compiled_gradients_equal_autograd(receiver):
    problems, data, pilots = batch_of(receiver)
    inputs = (data, pilots) if receiver == "lsfd-mr" else (data,)
    batch, outer = differentiable.prepare(problems), torch.tensor([2.0, -1.0], dtype=torch.float64)
    plain = (batch.weights * differentiable.spectral_efficiency(batch, *inputs)).sum(-1)
    compiled = differentiable.compiled_objective(problems, *inputs)
    torch.testing.assert_close(compiled, plain, rtol=0, atol=1e-9)
    slopes = (torch.autograd.grad(value @ outer, inputs) for value in (compiled, plain))
    torch.testing.assert_close(*slopes, rtol=0, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("kind", DEGENERATE)
def test_gradients_are_finite_at_low_rank(dtype, receiver, kind):
    problem = problem_for(degenerate_network(kind), receiver)
    low_rank = some_precoders(problem.network, rank=1) * [[[1]], [[1]], [[0]]]
    inputs = [torch.tensor(low_rank[None], dtype=dtype, requires_grad=True)]
    if receiver != "centralized":
        inputs.append(
            torch.tensor(problem.network.pilot_precoders[None], dtype=dtype, requires_grad=True)
        )
    se = differentiable.spectral_efficiency([problem], *inputs)
    assert_allclose(se[0].detach(), problem.spectral_efficiency(low_rank), rtol=0.02, atol=1e-3)
    assert all(slope.isfinite().all() for slope in torch.autograd.grad(se.sum(), inputs))


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_it_stays_on_the_precoders_device(receiver):
    problems, data, _ = batch_of(receiver)
    se = differentiable.spectral_efficiency(problems, data.to("meta"))
    assert (se.device.type, se.shape) == ("meta", (2, 3))


def test_bad_input():
    problems, data, pilots = batch_of("centralized")
    with pytest.raises(ValueError, match="old pilot precoders"):
        differentiable.spectral_efficiency(problems, data, pilots)
    with pytest.raises(ValueError, match="precoders has shape"):
        differentiable.spectral_efficiency(problems, data[0])
    with pytest.raises(ValueError, match="complex64 or complex128"):
        differentiable.spectral_efficiency(problems, data.real)
    with pytest.raises(ValueError, match="batch them apart"):
        differentiable.prepare(problems + batch_of("lsfd-mr")[0])


ONE_STEP = [
    n for n in cfenv.support.configs.names("tasks") if cfenv.load_task(n).episode_length == 1
]


@pytest.mark.parametrize("name", ONE_STEP)
def test_single_precision_gives_what_double_precision_gives(name):
    env = cfenv.CellFreeUplinkEnv(name, samples=32, num_aps=12, num_ues=10)
    observation, _ = env.reset(seed=0)
    if env.task.precoder_choice and env.task.sent_choice.key == "precoders":
        solved = env.encode(iwmmse(env.problem).precoders)
    else:
        solved = cfenv.load_policy("best-learned", env)(observation)
    actions, found = torch.tensor(np.array([0 * solved, solved])), []
    for dtype in (torch.complex64, torch.complex128):
        leaf = actions.to(dtype.to_real(), copy=True).requires_grad_()
        rewards = differentiable.reward(differentiable.prepare([env.problem] * 2, dtype), leaf)
        # An action of pilots alone has no gradient.
        slopes = torch.autograd.grad(rewards.sum(), leaf)[0] if env.task.precoder_choice else []
        found.append([rewards.detach(), *slopes])
        assert rewards.dtype == leaf.dtype
    assert found[0][0][1] == pytest.approx(env.score(solved), rel=1e-4)
    for single, double in zip(*found, strict=True):
        assert (single - double).norm() <= 1e-4 * double.norm()


def test_apples_gpu_is_refused_with_the_remedy():
    for attempt in (
        lambda: differentiable.draw("small", 2, device="mps"),
        lambda: differentiable.prepare(batch_of("lsfd-mr")[0], device="mps"),
    ):
        with pytest.raises(cfenv.UnsupportedTask, match=r"actions\.cpu\(\)"):
            attempt()
