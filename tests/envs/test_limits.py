"""Work past the memory limit is refused before it is allocated, and work within it fits."""

import tracemalloc

import numpy as np
import pytest
import torch

import cfenv
from cfenv import differentiable
from cfenv.receivers.pilot_matrices import orthogonal_matrices
from tests.support import some_network, some_precoders


def score(batch):
    return differentiable.reward(batch, torch.zeros(len(batch), batch.task.action_size))


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: cfenv.load_task("free-pilots", num_aps=200, num_ues=200),
        lambda: cfenv.load_task("sounded", num_aps=200, num_ues=60, soundings=1000),
        lambda: score(differentiable.draw("lsfd-lmmse", 256)),
        lambda: score(differentiable.draw("free-pilots", 64, num_ues=100)),
    ],
)
def test_what_is_too_large_is_refused(attempt):
    with pytest.raises(ValueError, match="past the memory limit"):
        attempt()


@pytest.mark.parametrize(
    "fields",
    [
        {"config": "free-pilots", "num_aps": 30, "num_ues": 40},
        {"config": "free-pilots", "num_aps": 10, "num_ues": 60},
        {"config": "free-pilots", "num_ues": 60, "receiver": "lsfd-lmmse", "samples": 16},
        {"config": "sounded", "soundings": 1000, "rician": True},
        {"config": "centralized", "num_aps": 60, "num_ues": 40, "clusters": "user-centric"},
        {
            "config": "centralized",
            "num_aps": 60,
            "num_ues": 40,
            "clusters": "user-centric",
            "backend": "numpy",
        },
        {"num_aps": 60, "num_ues": 60, "num_pilots": 30, "decisions": ("precoders", "pilots")},
    ],
)
def test_the_limit_knows_what_a_step_takes(fields, monkeypatch):
    def step():
        env = cfenv.CellFreeUplinkEnv(**fields)
        env.reset(seed=0)
        env.step(
            np.tile(np.linspace(-1, 1, env.task.action_size // env.task.num_ues), env.task.num_ues)
        )

    step()
    tracemalloc.start()
    step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setenv("CFENV_MEMORY_LIMIT_GB", str(0.6 * peak / 1e9))
    with pytest.raises(ValueError, match="past the memory limit"):
        step()


@pytest.mark.parametrize("rank", [1, None])
@pytest.mark.parametrize("receiver", ["lsfd-mr", "lsfd-lmmse"])
def test_many_ues_under_pilot_matrices_get_the_se_of_the_same_orthogonal_pilots(receiver, rank):
    network = some_network(1, (2, 9, 2, 2), rank, spread_db=80, pilots=[0] * 9)
    problem, precoders = cfenv.make_problem(network, receiver, seed=0), some_precoders(network)
    free = problem.with_choices(pilot_matrices=orthogonal_matrices(network))
    expected, found = (each.quadratic_model(precoders) for each in (problem, free))
    for first, second in zip(expected, found, strict=True):
        np.testing.assert_allclose(second, first, rtol=1e-5, atol=1e-7 * abs(first).max())
