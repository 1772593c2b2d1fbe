"""Rewards for a learner's second, over those of a release: `python benchmarks/throughput.py`.

The release and this checkout run in processes of their own, on all cores, and take turns.
"""

import sys

import numpy as np
from slowdown import old_and_new

from cfenv.cli.common import print_table

RELEASE, TURNS = "90d535c", 31
SETUP = """
import functools, os
import gymnasium as gym, numpy as np, torch
import cfenv
from cfenv import differentiable

torch.set_num_threads(os.cpu_count())
rng = np.random.default_rng(0)

@functools.cache
def started(name, count, **changes):
    env = gym.make_vec(name, count, **changes) if count else gym.make(name, **changes).unwrapped
    env.reset(seed=0)
    size = env.action_space.shape[-1]
    return env, rng.uniform(-1, 1, (count or 1, 64, size)).astype(np.float32)

def steps(count, name="CellFreeUplink-v0", scores=False, **changes):
    envs, actions = started(name, count, **changes)
    if scores:
        envs.score(actions)
    envs.step(actions[:, 0])

def gradients(**options):
    batch = differentiable.draw("lsfd-mr", 64, **options)
    actions = torch.full((64, 160), 0.1, requires_grad=True)
    differentiable.reward(batch, actions).sum().backward()

def decisions():
    env, actions = started("CellFreeUplink-v0", 0, decisions=("precoders", "serving", "pilots"))
    for action in actions[0]:
        env.episodes.renew_receiver(np.arange(1), [rng])  # as after a reset, but without a draw
        env.step(action)

@functools.cache
def neighbours(**changes):
    problem = started("CellFreeUplink-v0", 0, **changes)[0].problem
    own, count = problem.network.groups, problem.network.num_pilots
    ues = np.arange(len(own))
    moved = [np.where(ues == k, p, own) for k in ues for p in range(count) if p != own[k]]
    return problem, problem.network.no_precoding(), np.array(moved)

def moves(together=False, **changes):
    problem, precoders, moved = neighbours(**changes)
    if together:
        return problem.goal.value(problem.try_pilots(precoders, moved), problem.network.weights)
    return [problem.with_choices(pilots=each).objective(precoders) for each in moved]
"""
SIMPLE, LMMSE = "64, 'CellFreeUplinkSimple-v0'", "16, config='lsfd-lmmse'"
SCARCE = "num_aps=40, num_ues=20, ap_antennas=4, ue_antennas=1, num_pilots=4"
# What the release does, what this checkout does, and how many times the rewards that gives.
CASES = {
    "64 actions for each drop, over step": ("steps(64)", "steps(64, scores=True)", 64),
    "the same in the simple form": (f"steps({SIMPLE})", f"steps({SIMPLE}, scores=True)", 64),
    "a draw, its reward and the gradient": ("gradients()", "gradients(compiled=True)", 1),
    "a step that chooses APs and pilots": ("decisions()", "decisions()", 1),
    "one UE's move, by try_pilots": ("moves()", "moves(True)", 1),
    "the same with scarce pilots": (f"moves({SCARCE})", f"moves(True, {SCARCE})", 1),
    "one UE's move, by with_choices": ("moves()", "moves()", 1),
    "L-MMSE with fast_samples": (
        f"steps({LMMSE})",
        f"steps({LMMSE}, fast_samples=True)",
        1,
    ),
}


def main(commit: str) -> None:
    """Print the ratios."""
    rows = []
    with old_and_new(commit, SETUP) as (old, new):
        for name, (before, now, rewards) in CASES.items():
            seconds = np.median([(old(before), new(now)) for _ in range(TURNS)], 0)
            rows.append([name, f"{rewards * seconds[0] / seconds[1]:.1f}"])
    print_table(f"Rewards a second over those of {commit}", ["work", "ratio"], rows)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else RELEASE)
