"""Policies as people really write them, scored from Python."""

import random
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch

import cfenv
from cfenv.benchmark.runner import Journal
from tests.support import ROOT, python

ACTION = np.linspace(-0.3, 0.3, 16)


@pytest.fixture
def score(suite):
    def of(factory, **options):
        (result,) = cfenv.evaluate(factory, suite=suite, tasks="small", progress=False, **options)
        return result.tasks["small"]

    return of


def constant(answer):
    return lambda env: lambda observation: answer


def test_the_callers_generators_go_on_where_they_were(score):
    def draws(between):
        random.seed(5), np.random.seed(5), torch.manual_seed(5)  # noqa: NPY002
        between()
        return random.random(), np.random.rand(), torch.rand(1).item()  # noqa: NPY002

    path = sys.path.copy()
    noisy = lambda env: lambda seen: 0.1 * torch.randn(16) * np.random.rand()  # noqa: E731, NPY002
    assert draws(lambda: score(noisy)) == draws(lambda: None)
    assert sys.path == path


def test_torch_is_not_left_seeded_if_scoring_imports_it(suite):
    code = f"""
import sys, cfenv
def make(env):
    import torch
    return lambda seen: torch.zeros(16)
hooks = sys.meta_path.copy()
cfenv.evaluate(make, suite={str(suite)!r}, tasks="small", progress=False)
print(sys.modules["torch"].initial_seed() > 1000, sys.meta_path[0] is hooks[0])
"""
    assert python(code).split() == ["True", "True"]


@pytest.mark.parametrize(
    "answer",
    [(ACTION, None), ACTION[None], torch.tensor(ACTION[None], requires_grad=True), list(ACTION)],
    ids=["predict's pair", "a batch axis", "a tensor with gradients", "a list"],
)
def test_plain_slips_are_accepted(score, answer):
    assert score(constant(answer)).runs[0].scores == score(constant(ACTION)).runs[0].scores


@pytest.mark.parametrize(
    ("policy", "hint"),
    [
        (lambda seen: seen["transmit_correlation"], "set factory.observation = 'compact'"),
        (lambda seen: 0 * seen[:16], "set factory.observation = 'flat'"),
        (lambda seen: np.zeros((4, 2, 2), complex), "return env.unwrapped.encode"),
    ],
)
def test_other_slips_are_named(score, policy, hint):
    with pytest.warns(UserWarning, match=f"failed on 40 of 40 drops.*{hint}"):
        score(lambda env: policy)


def test_a_generator_that_outlives_the_factory_gets_a_warning(score):
    shared = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="depend on the workers"):
        score(lambda env: lambda seen: shared.uniform(-1, 1, 16))


def test_an_exit_in_a_factory_is_a_failure(score):
    with pytest.raises(ValueError, match=r"could not be built \(SystemExit: 0\)"):
        score(lambda env: sys.exit(0))


def stubborn():
    while True:
        try:
            time.sleep(0.01)
        except Exception:
            continue


@pytest.mark.parametrize("hang", [partial(time.sleep, 500), stubborn], ids=["asleep", "stubborn"])
@pytest.mark.parametrize("in_main_thread", [True, False])
def test_a_hung_decision_fails_its_drop(score, suite, hang, in_main_thread):
    marked = cfenv.benchmark.load_suite(suite).tasks["small"].drop(3).observation()["gain"][0]
    call = partial(score, lambda env: lambda o: hang() if o["gain"][0] == marked else ACTION)
    with pytest.warns(UserWarning, match="time limit of 2 s"), ThreadPoolExecutor(1) as pool:
        scores = call(time_limit=2) if in_main_thread else pool.submit(call, time_limit=2).result()
    assert [failure.drop for failure in scores.failures] == [3]


def test_a_policy_that_always_hangs_stops_the_run(score):
    with pytest.raises(TimeoutError, match="3 times, last on drop 1 of small"):
        score(lambda env: lambda seen: time.sleep(500), time_limit=0.1)
    with pytest.raises(ValueError, match="time_limit is 0"):
        score("random", time_limit=0)


def scaled(env, scale):
    return lambda observation: scale * ACTION


@pytest.mark.parametrize(
    "make", [lambda s: partial(scaled, scale=s), lambda s: constant(s * ACTION)]
)
def test_a_resumed_run_never_mixes_two_policies(score, make, tmp_path, monkeypatch):
    write = Journal.write

    def interrupt(journal, index, output):
        write(journal, index, output)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "write", interrupt)
        with pytest.raises(KeyboardInterrupt):
            score(make(1), out=tmp_path)
    assert score(make(2), out=tmp_path).runs[0].scores == score(make(2)).runs[0].scores


def test_a_run_killed_while_writing_finishes_without_overwrite(score, tmp_path, monkeypatch):
    options = {"out": tmp_path / "out", "keep_actions": True}
    with monkeypatch.context() as patch:
        patch.setattr("cfenv.benchmark.evaluation.write_arrays", lambda *_: sys.exit())
        with pytest.raises(SystemExit):
            score("wmmse", **options)
    score("wmmse", **options)
    assert sorted(path.suffix for path in options["out"].iterdir()) == [".json", ".npz"]


def test_a_resumed_run_plays_its_failed_drops_again(score, suite, tmp_path, monkeypatch):
    marked = cfenv.benchmark.load_suite(suite).tasks["small"].drop(3).observation()["gain"][0]
    write = Journal.write

    def slow_once(env):
        return lambda seen: time.sleep(0.6 * (seen["gain"][0] == marked)) or ACTION

    def interrupt(journal, index, output):
        write(journal, index, output)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "write", interrupt)
        with pytest.raises(KeyboardInterrupt):
            score(slow_once, out=tmp_path, time_limit=0.2)
    assert score(slow_once, out=tmp_path).runs[0].scores == score(constant(ACTION)).runs[0].scores


def test_calls_in_threads_score_as_they_do_alone(score):
    def noisy(env):
        return lambda seen: time.sleep(1e-3) or 0.1 * torch.randn(16) * np.random.rand()  # noqa: NPY002

    path = sys.path.copy()
    with ThreadPoolExecutor(2) as pool:
        together = [each.runs[0].scores for each in pool.map(score, [noisy, noisy])]
    assert together == [score(noisy).runs[0].scores] * 2
    assert sys.path == path


@pytest.mark.parametrize("same", ["name", "file", "play"])
def test_one_policy_given_three_times_is_one_seed(suite, tmp_path, same):
    weights = ROOT / "agents" / "weights" / "sac.small.0.safetensors"
    policies = {
        "name": ["wmmse"] * 3,
        "file": [shutil.copy(weights, tmp_path / f"{seed}.safetensors") for seed in range(3)],
        "play": [constant(ACTION) for _ in range(3)],
    }[same]
    with pytest.warns(UserWarning, match="the 3 .* count as 1"):
        (result,) = cfenv.evaluate(
            *policies, as_seeds=True, suite=suite, tasks="small", progress=False
        )
    assert cfenv.benchmark.summarize(result.tasks["small"]).seeds == 1
