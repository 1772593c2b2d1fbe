"""What speeds a learner up: `python benchmarks/throughput.py [DEVICE]`, on all cores.

With a device, such as cuda, it times tensors on that device against the CPU's.
"""

import sys
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from timing import Work, median_seconds

import cfenv
from cfenv import differentiable
from cfenv.cli.common import print_table

ENV, ACTIONS = "CellFreeUplink-v0", 64
# The usual way, the other way, and how many times the rewards that gives.
Cases = dict[str, tuple[Work, Work, int]]


def stepping(count: int, name: str = ENV, scores: bool = False, **changes: Any) -> Work:
    """A vector step, after which many actions may be scored."""
    envs: Any = gym.make_vec(name, count, **changes)
    envs.reset(seed=0)
    actions: Any = np.stack([envs.action_space.sample() for _ in range(ACTIONS)], 1)
    actions = actions if envs.device is None else torch.as_tensor(actions, device=envs.device)
    return lambda: (envs.step(actions[:, 0]), scores and envs.score(actions))


def gradient(batch: differentiable.ProblemBatch | None, *shape: int, **options: Any) -> float:
    """The reward's gradient on a batch, or on a new one. Reading it waits for the device."""
    batch = batch or differentiable.draw("lsfd-mr", shape[0], **options)
    actions = torch.full((*shape, 160), 0.1, requires_grad=True, device=batch.device)
    return float(torch.autograd.grad(differentiable.reward(batch, actions).sum(), actions)[0].sum())


def moves(task: str) -> tuple[Work, Work, int]:
    """Every move of one UE to another pilot, one by one and together."""
    (env := cfenv.CellFreeUplinkEnv(task)).reset(seed=0)
    problem, own = env.problem, env.problem.network.groups
    ues, precoders = np.arange(len(own)), problem.network.no_precoding()
    moved = [np.where(ues == k, p, own) for k in ues for p in np.unique(own) if p != own[k]]
    return (
        lambda: [problem.with_choices(pilots=each).objective(precoders) for each in moved],
        partial(problem.try_pilots, precoders, moved),
        1,
    )


def on_the_host() -> Cases:
    """The quicker ways that the manual names."""
    simple, sampled = "CellFreeUplinkSimple-v0", partial(stepping, 16, config="lsfd-lmmse")
    drawn = partial(gradient, None, 64)
    return {
        "score, over step": (stepping(64), stepping(64, scores=True), ACTIONS + 1),
        "the same, simple": (stepping(64, simple), stepping(64, simple, True), ACTIONS + 1),
        "a draw and a gradient, compiled": (drawn, partial(drawn, compiled=True), 1),
        "try_pilots, over with_choices": moves("pilot-choice"),
        "L-MMSE with fast_samples": (sampled(), sampled(fast_samples=True), 1),
    }


def on_a_device(device: str) -> Cases:
    """Tensors there, over arrays and over the compiled reward."""
    drawn, batch = partial(gradient, None, 256), differentiable.draw("lsfd-mr", 64, compiled=True)
    many = (partial(gradient, each, 64, 16) for each in (batch, batch.to(device)))
    return {
        "a step of 256 environments": (stepping(256), stepping(256, device=device), 1),
        "a draw and a gradient": (partial(drawn, compiled=True), partial(drawn, device=device), 1),
        "gradients of 16 actions for each drop": (next(many), next(many), 1),
    }


if __name__ == "__main__":
    rows = []
    cases = on_a_device(sys.argv[1]) if sys.argv[1:] else on_the_host()
    for name, (first, second, rewards) in cases.items():
        usual, other = median_seconds([first, second], 7)
        rows.append([name, f"{1 / other:.1f}", f"{rewards * usual / other:.1f}"])
    print_table("Rewards a second, over the usual way's", ["work", "calls a second", "ratio"], rows)
