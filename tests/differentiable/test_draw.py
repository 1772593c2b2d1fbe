"""Drops that are drawn in torch."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy.stats import ks_2samp
from torch.utils._python_dispatch import TorchDispatchMode

import cfenv
from cfenv import differentiable
from cfenv.formulas.decompositions import left_basis, square_root
from cfenv.tasks.observer import observation_of
from tests.support import ENV

SIZES = {"num_aps": 6, "num_ues": 5, "ap_antennas": 2, "ue_antennas": 3, "num_pilots": 2}
TASKS = [
    {},
    {"bases": "haar", "fading": "kronecker", "observation": "flat", "power_range": (0.1, 0.3)},
    {"fading": "iid", "wrap_around": False, "joint_pilots": True, "weight_range": (0, 2)},
    {"config": "rician", "observation": "compact", "knowledge": "local"},
    {"config": "rician", "receiver": "centralized", "clusters": "user-centric"},
    {"config": "power-control", "ue_antennas": 1},
    {"config": "sounded", "rician": True},
    {"config": "fronthaul"},
    {"receiver": "centralized", "fronthaul_bits": 6, "observation": "compact"},
]
tasks = pytest.mark.parametrize("fields", TASKS, ids=str)


def task_with(config="lsfd-mr", **fields):
    return cfenv.load_task(config, **SIZES | fields)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def some_actions(task, *batch):
    return 0.4 * torch.randn(*batch, task.action_size, generator=seeded(1))


def by_key(observation):
    return observation if isinstance(observation, dict) else {"": observation}


@tasks
def test_the_reward_and_the_observation_are_the_kernels_on_the_same_drops(fields):
    task = task_with(**fields)
    batch, actions = differentiable.draw(task, 3, generator=seeded()), some_actions(task, 3)
    single, double = (differentiable.reward(batch, a) for a in (actions, actions.double()))
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64)
    env = cfenv.CellFreeUplinkEnv(task)
    for row, problem in enumerate(batch.problems):
        env.reset(options={"network": problem.network})
        expected = env.score(actions[row].numpy())
        if problem.estimates is not None:
            expected = problem.objective(differentiable.decode(batch, actions)[0][row].numpy())
        assert double[row] == pytest.approx(expected, 1e-5)
        assert single[row] == pytest.approx(expected, 2e-3)
        if task.knowledge.is_complete:
            for key, values in by_key(observation_of(problem, task)).items():
                np.testing.assert_allclose(by_key(batch.observation)[key][row], values, atol=1e-5)


@tasks
def test_it_follows_the_environments_distribution(fields):
    task, count = task_with(**fields), 400
    envs, actions = gym.make_vec(ENV, count, config=task), some_actions(task, 1).repeat(count, 1)
    theirs = by_key(envs.reset(seed=0)[0]) | {"reward": envs.step(actions.numpy())[1][:, None]}
    batch = differentiable.draw(task, count, generator=seeded())
    ours = by_key(batch.observation) | {"reward": differentiable.reward(batch, actions)[:, None]}
    assert list(ours) == list(theirs)
    for key, values in theirs.items():
        assert ours[key].shape == values.shape
        pair = ours[key].numpy(), values
        # Sums and extremes over a drop also test how its links depend on each other.
        summaries = np.round([[x[:, -1], x.mean(1), x.std(1), x.max(1)] for x in pair], 4)
        assert ks_2samp(*summaries, axis=1, method="asymp").pvalue.min() > 1e-4, key


def test_a_sampled_receiver_agrees_within_its_sampling_error():
    task = task_with("rician", receiver="lsfd-lmmse", samples=4000)
    batch, actions = differentiable.draw(task, 2, generator=seeded()), some_actions(task, 2)
    expected = differentiable.compiled_objective(batch, differentiable.decode(batch, actions)[0])
    np.testing.assert_allclose(differentiable.reward(batch, actions), expected, rtol=0.02)


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.names.add(function.__name__.split(".")[0])
        return function(*arguments, **options or {})


@pytest.mark.parametrize("fields", [*TASKS, {"receiver": "lsfd-lmmse", "samples": 4}], ids=str)
def test_it_trains_on_a_device_that_has_no_values_to_read(fields):
    task = task_with(**fields)
    actions = torch.zeros(2, task.action_size, device="meta", requires_grad=True)
    with Calls() as calls:
        batch = differentiable.draw(task, 2, generator=seeded(), device="meta")
        differentiable.reward(batch, actions).sum().backward()
    assert actions.grad.is_meta
    assert all(values.is_meta for values in by_key(batch.observation).values())
    # On a GPU these wait for the device, although they work on "meta".
    waiting = {"_local_scalar_dense", "_linalg_check_errors", "_linalg_eigh", "nonzero", "equal"}
    assert "linalg_cholesky_ex" in calls.names
    assert not calls.names & waiting


@tasks
def test_vmap_gives_the_rewards_of_many_actions(fields):
    task = task_with(**fields)
    drawn, actions = differentiable.draw(task, 2, generator=seeded()), some_actions(task, 3, 2)
    for batch in (drawn, drawn.problems):
        together = torch.vmap(lambda each: differentiable.reward(batch, each))(actions)  # noqa: B023
        apart = [differentiable.reward(batch, each) for each in actions]
        torch.testing.assert_close(together, torch.stack(apart), rtol=1e-3, atol=1e-5)


def test_vmap_takes_gradients_of_the_reward_and_refuses_to_draw():
    batch = differentiable.draw(task_with(), 2)

    def earned(action):
        return differentiable.reward(batch, action.expand(2, -1)).sum()

    with pytest.raises(ValueError, match="call draw outside vmap"):
        torch.vmap(lambda _: differentiable.draw("small", 2), randomness="different")(torch.ones(2))
    slopes = torch.vmap(torch.func.grad(earned))(torch.linspace(0, 0.2, 90).reshape(2, 45))
    assert slopes.isfinite().all()
    assert not torch.allclose(*slopes)


def test_the_generator_alone_gives_the_drops():
    state = torch.get_rng_state()
    first, same, other = (differentiable.draw("small", 2, generator=seeded(s)) for s in (0, 0, 1))
    assert torch.equal(first.observation["correlation"], same.observation["correlation"])
    assert not torch.equal(first.observation["gain"], other.observation["gain"])
    assert torch.equal(state, torch.get_rng_state())


def test_choices_are_played_on_the_host():
    task = task_with(decisions=("precoders", "serving", "pilot_matrices"))
    batch, actions = differentiable.draw(task, 1, generator=seeded()), some_actions(task, 1)
    env = cfenv.CellFreeUplinkEnv(task)
    env.reset(options={"network": batch.problems[0].network})
    expected = env.score(actions[0].numpy())
    assert differentiable.reward(batch, actions.double())[0] == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 8, 16])
def test_jacobis_rotations_find_numpys_directions(size):
    matrices = np.random.default_rng(0).random((200, size, 2 * size)).view(complex)
    found = left_basis(torch.as_tensor(matrices)).numpy()
    np.testing.assert_allclose(abs((found.conj() * left_basis(matrices)).sum(1)), 1, atol=1e-6)


def test_an_impossible_covariance_becomes_the_nearest_possible_one():
    places = np.random.default_rng(0).random((3, 60, 1, 2))
    apart = abs(places - places.swapaxes(1, 2))
    covariance = np.exp2(-np.linalg.norm(np.minimum(apart, 1 - apart), axis=-1))
    assert np.linalg.eigvalsh(covariance).min() < -0.1
    ours, theirs = square_root(torch.as_tensor(covariance)).numpy(), square_root(covariance)
    np.testing.assert_allclose(ours @ ours.mT, theirs @ theirs.mT, atol=0.01)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"config": "deadlines"}, "dynamics is 'traffic'"),
        ({"episode_length": 2}, "episode_length is 2"),
        ({"count": 0}, "count is 0"),
        ({"count": 10**7}, "memory limit"),
        ({"generator": 0}, "generator is 0"),
        ({"dtype": torch.float32}, "dtype is torch.float32"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        differentiable.draw(**{"config": "lsfd-mr", "count": 2} | arguments)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"objective": "proportional-fair", "rician": True, "clusters": "user-centric"},
        {"receiver": "lsfd-lmmse", "samples": 8, "fast_samples": True},
        {"receiver": "centralized", "knowledge": "sounded"},
        {"joint_pilots": True, "observation": "flat-compact"},
        {"fading": "ray-traced"},
        {"decisions": ("precoders", "bits"), "fronthaul_bits": 6},
    ],
    ids=str,
)
def test_a_compiled_draw_feeds_the_same_reward(fields):
    task, generator = cfenv.load_task("small", **fields), torch.Generator().manual_seed(0)
    batch = differentiable.draw(task, 11, generator=generator, compiled=True)
    actions = (torch.rand(11, task.action_size, generator=generator) - 0.5).requires_grad_()
    quick, plain = (differentiable.reward(each, actions) for each in (batch, batch.problems))
    torch.testing.assert_close(quick, plain)
    scales = torch.arange(11.0)
    slopes = (torch.autograd.grad(each @ scales, actions)[0] for each in (quick, plain))
    torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-4)
    if "knowledge" not in fields:
        gains = cfenv.unflatten(batch.observation, task)["gain"][10]
        torch.testing.assert_close(
            gains, torch.tensor(batch[10].network.gains).log10().float().clip(-20) / 2
        )
    again = differentiable.draw(task, 11, generator=torch.Generator().manual_seed(0), compiled=True)
    torch.testing.assert_close(again.observation, batch.observation, rtol=0, atol=0)
    assert len(set(quick.tolist())) == 11


def test_a_compiled_draw_refuses_in_words():
    with pytest.raises(ValueError, match="compiled is for a CPU"):
        differentiable.draw("small", 2, compiled=True, device="meta")
    with pytest.raises(ValueError, match="use fewer"):
        differentiable.draw("large", 10**6, compiled=True)
    with pytest.raises(ValueError, match=r"give shape \(2, 16\)"):
        differentiable.reward(differentiable.draw("small", 2, compiled=True), torch.zeros(2, 15))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_torch_compiles_the_reward_in_pieces():
    batch, actions = differentiable.draw("small", 2), torch.zeros(2, 16)
    compiled = torch.compile(differentiable.reward, backend="eager")
    torch.testing.assert_close(compiled(batch, actions), differentiable.reward(batch, actions))
