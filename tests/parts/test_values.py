"""Parts are values: their parameters go wherever the task goes."""

import pickle
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cfenv
from cfenv import benchmark, differentiable
from cfenv.benchmark.suite import suite_of_tasks
from cfenv.channels import Weichselberger
from cfenv.objectives import WeightedSum
from cfenv.receivers import CentralizedMmse, LocalMmse, MaximumRatio
from cfenv_agents.training import train
from examples.parts.quantised import Quantised
from tests.support import (
    CFENV,
    ENV,
    ROOT,
    complex_normal,
    problem_for,
    run,
    some_network,
    some_precoders,
)


class Scaled(cfenv.Objective):
    """An ordinary class, which keeps its argument under a name of its own."""

    name = "scaled"

    def __init__(self, by):
        self.factor = by

    def value(self, efficiency, weights):
        return self.factor * efficiency.sum(-1)


def reward(env):
    env.reset(seed=0)
    return env.step(np.zeros(env.action_space.shape))[1]


def fingerprint(**fields):
    return suite_of_tasks({"mine": cfenv.load_task("small", **fields)}).fingerprint


@pytest.mark.parametrize(("field", "kind"), [("receiver", Quantised), ("objective", Scaled)])
def test_two_tasks_keep_their_own_parameters(field, kind):
    first = gym.make(ENV, config="small", **{field: kind(1)})
    before = reward(first)
    assert reward(gym.make(ENV, config="small", **{field: kind(8)})) > 2 * before
    task = first.unwrapped.task
    copies = (
        pickle.loads(pickle.dumps(task)),
        task.replace(description="x"),
        cfenv.load_task(task, num_aps=8),
    )
    assert (
        [reward(gym.make(ENV, config=each)) for each in copies]
        == [reward(first)] * 3
        == [before] * 3
    )
    assert getattr(task, field) == kind(1)
    assert task == cfenv.load_task("small", **{field: kind(1)}) != task.replace(**{field: kind(8)})
    assert (
        fingerprint(**{field: kind(1)})
        == fingerprint(**{field: kind(1)})
        != fingerprint(**{field: kind(8)})
    )


def test_changing_an_instance_afterwards_reaches_no_task():
    env = gym.make(ENV, config="small", objective=(part := Scaled(1)))
    before, part.factor = reward(env), 5
    assert reward(env) == before


@given(st.floats(0, 30))
def test_a_task_comes_back_from_its_fields(bits):
    task = cfenv.load_task("small", receiver=Quantised(bits))
    assert cfenv.Task(**task.model_dump(mode="json")).receiver == Quantised(bits)


def test_parameters_reach_a_toml_file_workers_and_a_result(tmp_path):
    (tmp_path / "quantised.py").write_text(
        (ROOT / "examples/parts/quantised.py").read_text("utf-8"), "utf-8"
    )
    (tmp_path / "suite.toml").write_text(
        "split = 'quick'\n[tasks.small]\ndrops = 11\n"
        "[tasks.small.fields]\nreference = 'eigenbeam'\n"
        "receiver = { name = 'quantised:Quantised', bits = 2 }\n"
    )
    command = "evaluate", "no-precoding", "--suite", "suite.toml", "--out", "out", "--workers", 2
    assert run(*CFENV, *command, cwd=tmp_path).returncode == 0
    scores = benchmark.load_result(*tmp_path.glob("out/*.json")).tasks["small"]
    drop = benchmark.Drop(cfenv.load_task("small", receiver=Quantised(2)), "quick", 10, 1)
    assert scores.runs[0].scores[10] == pytest.approx(drop.score(np.zeros(16))[0], abs=1e-6)
    assert scores.parts == {"quantised:Quantised": "quantised.Quantised, version 1, bits = 2"}


def test_a_run_records_the_parameters_and_refuses_others(tmp_path):
    task = cfenv.load_task("small", receiver=Quantised(2), reference="no-precoding")
    (tmp_path / "task.toml").write_text(
        "num_aps = 8\nnum_ues = 4\nreference = 'no-precoding'\n"
        "receiver = {name = 'quantised', bits = 2}"
    )
    tiny = {
        "rounds": 1,
        "steps_per_round": 1,
        "batch_size": 2,
        "validation_drops": 1,
        "progress": False,
    }
    for _ in range(2):
        weights = train("gnn", tmp_path / "task.toml", tmp_path / "run", **tiny)
    cfenv.load_policy(weights, gym.make(ENV, config=task))
    with pytest.raises(cfenv.UnsupportedTask, match=r"'bits': 2}, not .*'bits': 3"):
        cfenv.load_policy(weights, gym.make(ENV, config=task, receiver=Quantised(3)))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"name": "quantised", "bit": 2}, "did you mean 'bits'"),
        ({"bits": 2}, "name is None"),
        ({"name": "quantised", "bits": -1}, "bits is -1"),
    ],
)
def test_a_bad_table_is_named(table, message):
    with pytest.raises(ValueError, match=message):
        cfenv.load_task(receiver=table)


@pytest.mark.parametrize("base", [MaximumRatio, LocalMmse, CentralizedMmse])
def test_an_override_of_our_receivers_se_is_played(base):
    class Halved(base):
        name = f"half {base.name}"

        def spectral_efficiency(self, network, precoders, estimates):
            return super().spectral_efficiency(network, precoders, estimates) / 2

    whole, half = (gym.make(ENV, config="small", receiver=r, samples=8) for r in (base, Halved))
    assert reward(half) == pytest.approx(reward(whole) / 2)
    assert not Halved().supports & {"updates", "gradient", "torch"}


def test_overrides_of_our_other_parts_are_played():
    class Doubled(WeightedSum):
        name = "doubled"

        def value(self, efficiency, weights):
            return 2 * super().value(efficiency, weights)

    class Dead(Weichselberger):
        name = "dead"

        def draw(self, sites):
            return 0 * super().draw(sites).correlation

    cfenv.check_part(Doubled)
    assert reward(gym.make(ENV, config="small", fading=Dead)) == 0


def test_the_quantised_example_matches_a_simulation_that_adds_the_noise():
    rng, network = np.random.default_rng(0), some_network(2, (3, 2, 2, 2), pilots=[0, 0])
    precoders, count, kept = some_precoders(network), 200_000, 1 - 2 ** (-3 / 2)
    flat = np.linalg.cholesky(network.correlation) @ complex_normal(rng, count, 3, 2, 4, 1)
    sent = 2**0.5 * np.kron(network.pilot_precoders.mT, np.eye(2))
    psi = (sent @ network.correlation @ sent.conj().mT).sum(1, keepdims=True) + np.eye(4)
    pilots = (sent @ flat).sum(2, keepdims=True) + complex_normal(rng, count, 3, 1, 4, 1)
    guessed = network.correlation @ sent.conj().mT @ np.linalg.inv(psi) @ pilots
    channels, estimates = (each.reshape(count, 3, 2, 2, 2).mT for each in (flat, guessed))
    symbols = complex_normal(rng, count, 1, 2, 2, 1)
    heard = (channels @ precoders @ symbols).sum(2, keepdims=True) + complex_normal(
        rng, count, 3, 1, 2, 1
    )
    local = estimates.conj().mT @ heard
    spread = np.linalg.cholesky((local @ local.conj().mT).mean(0))
    local = kept * local + (kept * (1 - kept)) ** 0.5 * spread @ complex_normal(rng, *local.shape)

    expected = []
    for k in range(2):
        z, own = local[:, :, k].reshape(count, -1), symbols[:, 0, k, :, 0]
        cross, power = own.T @ z.conj() / count, z.T @ z.conj() / count
        error = own.T @ own.conj() / count - cross @ np.linalg.solve(power, cross.conj().T)
        expected.append(-network.data_fraction * np.log2(np.linalg.det(error).real))
    found = cfenv.make_problem(network, Quantised(3)).spectral_efficiency(precoders)
    assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize("local_mmse", [False, True])
def test_a_variant_that_forwards_all_is_our_receiver_with_its_gradients(local_mmse):
    @dataclass(frozen=True)
    class Same(cfenv.Lsfd):
        name = "same"
        suppresses_interference: bool

        def forward(self, moments):
            assert_allclose(torch.as_tensor(moments.gains).detach()[0], network.gains)
            return moments._replace(signal=3 * moments.signal, disturbance=9 * moments.disturbance)

    network, ours = some_network(), "lsfd-lmmse" if local_mmse else "lsfd-mr"
    precoders = some_precoders(network)
    variant, plain = (problem_for(network, each) for each in (Same(local_mmse), ours))
    for found, expected in zip(variant.gradient(precoders), plain.gradient(precoders), strict=True):
        assert_allclose(found, expected, atol=1e-7)
    in_torch = differentiable.spectral_efficiency([variant], torch.tensor(precoders[None]))
    assert_allclose(in_torch[0], plain.spectral_efficiency(precoders))
