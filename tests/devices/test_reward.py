import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset

import cfenv
from cfenv import differentiable
from cfenv.support import configs, meter

TASKS = [name for name in configs.names("tasks") if cfenv.load_task(name).episode_length == 1]


def drawn(task, count=2, **options):
    return differentiable.draw(task, count, generator=torch.Generator().manual_seed(0), **options)


def some_actions(*shape):
    return 0.3 * torch.randn(shape, generator=torch.Generator().manual_seed(0))


def reward_and_gradient(batch, actions):
    actions = actions.to(batch.device).clone().requires_grad_()
    rewards = differentiable.reward(batch, actions)
    if rewards.requires_grad:  # It does not if the action makes only discrete choices.
        return rewards, *torch.autograd.grad(rewards.sum(), actions)
    return (rewards,)


def assert_scores_alike(batch, device, assert_same):
    actions, moved = some_actions(2, 2, batch.task.action_size), batch.to(device)
    for key, values in batch.observation.items():
        assert_same(moved.observation[key], values)
    ours, theirs = reward_and_gradient(moved, actions), reward_and_gradient(batch, actions)
    for pair in zip(ours, theirs, strict=True):
        assert_same(*pair, rtol=1e-4)


@pytest.mark.parametrize("name", TASKS)
def test_every_task_of_one_step_is_scored_on_a_device(name, device, assert_same):
    task = cfenv.load_task(name)
    fewer = {"samples": 16} if task.receiver.is_sampled else {}
    assert_scores_alike(drawn(task, **fewer), device, assert_same)


def test_own_networks_are_scored_on_a_device(tmp_path, device, assert_same):
    cfenv.save_networks([p.network for p in drawn("small", 3)], tmp_path / "mine.npz")
    task = cfenv.load_task("lsfd-mr", networks=tmp_path / "mine.npz")
    assert_scores_alike(drawn(task, compiled=True), device, assert_same)


@pytest.mark.parametrize(
    ("task", "compiled"), [("small", False), ("small", True), ("fronthaul", False)]
)
def test_many_actions_earn_what_each_does_and_each_counts(task, compiled):
    batch = drawn(task, compiled=compiled)
    actions = some_actions(2, 3, batch.task.action_size)
    with meter.metering(6, 0) as used:
        together = reward_and_gradient(batch, actions)
    assert used.rewards == 6
    apart = zip(*(reward_and_gradient(batch, each) for each in actions.unbind(1)), strict=True)
    torch.testing.assert_close(together, tuple(torch.stack(each, 1) for each in apart))


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_narrow_actions_earn_a_reward_in_float32(dtype, compiled, device, assert_same):
    batch, actions = drawn("small", compiled=compiled), some_actions(2, 16).to(dtype)
    with torch.autocast("cpu", torch.bfloat16):
        rewards, gradient = reward_and_gradient(batch.to(device), actions)
    expected = reward_and_gradient(batch, actions.float())
    assert_same(rewards, expected[0])
    assert_same(gradient, expected[1].to(dtype), rtol=1e-2)


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        (torch.zeros(2, 16, dtype=int), "type torch.int64"),
        (torch.zeros(3, 2, 16), r"give shape \(2, 2, 16\)"),
        (torch.zeros(2, 0, 16), r"give shape \(2, 1, 16\)"),
        (torch.zeros(2, 3, 15), "16"),
    ],
)
def test_wrong_actions_are_refused(actions, message):
    with pytest.raises(ValueError, match=message):
        differentiable.reward(drawn("small"), actions)


class Batches(IterableDataset):
    def __iter__(self):
        return (differentiable.draw("small", 3) for _ in range(2))


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.parametrize("workers", [0, 2])
def test_batches_pass_through_a_data_loader(workers):
    batches = list(DataLoader(Batches(), batch_size=None, num_workers=workers))
    rewards = torch.cat([differentiable.reward(each, torch.zeros(3, 16)) for each in batches])
    assert len(rewards.unique()) == 6 * max(workers, 1)
    assert all(each.observation["power"].shape == (3, 4) for each in batches)


def test_to_takes_what_a_tensors_does():
    batch = drawn("small")
    assert batch.to("cpu", non_blocking=True) is batch
    assert batch.to(torch.complex128).max_power.dtype == torch.float64
    assert batch.to(device="meta").max_power.is_meta


def test_the_memory_limit_is_the_hosts(monkeypatch):
    monkeypatch.setenv("CFENV_MEMORY_LIMIT_GB", "0.01")
    batch, actions = drawn("lsfd-mr", 8), torch.zeros(8, 160)
    assert differentiable.reward(batch.to("meta"), actions.to("meta")).shape == (8,)
    with pytest.raises(ValueError, match=r"a batch of 8 problems.*memory limit"):
        differentiable.reward(batch, actions)
    with pytest.raises(ValueError, match="memory limit"):
        differentiable.reward(drawn("lsfd-mr"), torch.zeros(2, 1000, 160))
