"""Times, on a made-up clock on which I-WMMSE takes 2 ms."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cfenv
from cfenv import benchmark
from cfenv.benchmark.results import rounded_time, time_text
from cfenv.envs.batching import split
from cfenv_baselines.policies import Solving


@pytest.fixture
def spend(monkeypatch):
    now, solve = [0.0], Solving.__call__

    def seconds(count):
        now[0] += count

    monkeypatch.setattr(Solving, "__call__", lambda *given: seconds(0.002) or solve(*given))
    for module in (benchmark.rollouts, benchmark.batches):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    return seconds


def times(policy, suite):
    (result,) = cfenv.evaluate(lambda env: policy, suite=suite, tasks="small", progress=False)
    return result.tasks["small"].time_ratio, result.tasks["small"].batch_time_ratio


@pytest.mark.parametrize("kind", ["jax", "cuda", "with a state"])
def test_the_clock_runs_until_a_lazy_action_is_there(spend, suite, kind):
    import torch

    def lazy(*shape):
        class Array:
            ndim = len(shape)

            def __array__(self, dtype=None, copy=None):
                return spend(0.01 * np.prod(shape[:-1])) or np.zeros(shape)

        if kind == "cuda":
            on_device = SimpleNamespace(cpu=lambda: torch.tensor(np.asarray(Array())))
            return SimpleNamespace(detach=lambda: on_device)
        return Array() if kind == "jax" else (Array(), None)

    def policy(observation):
        return lazy(16)

    policy.batch = lambda observations: lazy(len(observations["gain"]), 16)
    assert times(policy, suite) == pytest.approx((5, 5))


def test_a_batch_gains_nothing_from_a_memory_and_loses_nothing_to_compiling(spend, suite):
    known, compiled = set(), set()

    def policy(observation):
        spend(0.006 * (observation["gain"].tobytes() not in known))
        known.add(observation["gain"].tobytes())
        return np.zeros(16)

    def batch(observations):
        spend(10 * (observations["gain"].shape not in compiled))
        compiled.add(observations["gain"].shape)
        return [*map(policy, split(observations))]

    policy.batch = batch
    assert times(policy, suite) == pytest.approx((3, 3))


def test_the_references_own_batch_costs_what_it_does(spend, suite):
    (result,) = cfenv.evaluate("iwmmse", suite=suite, tasks="small", progress=False)
    assert result.tasks["small"].batch_time_ratio == pytest.approx(1)


@given(st.floats(1e-3, 1e4))
def test_times_are_shown_in_steps_of_about_a_fifth(ratio):
    assert 0.86 < rounded_time(ratio) / ratio < 1.16
    assert len({time_text(ratio * factor) for factor in np.linspace(1, 1.1, 20)}) <= 2
