"""Each network's forms against each other: NumPy, torch, and `general`'s kernels."""

import math

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cfenv
from cfenv.formulas.actions import decode
from cfenv.kernels.jit import kernel
from cfenv.kernels.storage import floats
from cfenv.tasks.layout import rebuild
from cfenv.tasks.task import fields_of
from cfenv_agents.general.policy import General
from cfenv_agents.kernels import elementary
from cfenv_agents.kernels.tables import table_of
from cfenv_agents.policies import shipped_files
from cfenv_agents.stored import cards
from cfenv_agents.training.parameters import GraphPrecoder
from tests.support import (
    DEGENERATE,
    ENV,
    RECEIVERS,
    degenerate_network,
    some_network,
    with_features,
)

SHAPES = st.tuples(st.integers(1, 18), st.integers(1, 10), st.integers(1, 3), st.integers(1, 4))


def observed(network, **task):
    env = gym.make(ENV, **fields_of(network), samples=4, **task)
    return env, env.reset(seed=0, options={"network": network})[0]


def covariances(action, env):
    """F Fᴴ / p. The phases of a pilot precoder's columns depend on the eigensolver."""
    task = env.unwrapped.task
    if task.choice_size:
        action = action.reshape(task.num_ues, -1)[:, : task.ue_antennas**2].ravel()
    both = decode(action.astype(float), np.ones(task.num_ues), task.ue_antennas)
    return [each @ each.conj().mT for each in both if each is not None]


def assert_general_agrees(network, **task):
    env, observation = observed(network, **task)
    task, arrays = env.unwrapped.task, cards.all_arrays(cards.GENERAL)
    in_torch = General({name: torch.tensor(each).double() for name, each in arrays.items()}, task)
    seen, estimates = rebuild(observation, task)
    (expected,) = in_torch.precoders([seen], None if estimates is None else estimates[None])
    expected = (expected @ expected.mH).numpy() / seen.max_power[:, None, None]
    (actual,) = covariances(cfenv.load_policy("general", env)(observation), env)
    assert_allclose(actual, expected, atol=1e-4)


@kernel
def exp_and_log(values):
    table = table_of(values)
    for r in range(len(table)):
        table[r, 0], table[r, 1] = elementary.exp(table[r, 0]), elementary.log(table[r, 1])
    return floats(table)


def test_the_elementary_functions():
    x, y = np.linspace(-100, 100, 4000), np.geomspace(1e-100, 1e100, 4000)
    exponentials, logarithms = exp_and_log(np.stack([x, y], 1)).swapaxes(0, 1).reshape(2, -1)
    assert_allclose(exponentials, np.exp(x), 1e-9)
    assert_allclose(logarithms, np.log(y), atol=1e-9)


@given(
    shape=SHAPES,
    receiver=st.sampled_from(RECEIVERS),
    objective=st.sampled_from(["sum", "max-min", "proportional-fair"]),
    features=st.tuples(st.booleans(), st.booleans()),
    seed=st.integers(0, 99),
)
def test_general_on_any_network(shape, receiver, objective, features, seed):
    network = with_features(some_network(seed, shape), seed, *features)
    assert_general_agrees(network, receiver=receiver, objective=objective)


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("kind", DEGENERATE)
def test_general_on_degenerate_networks(kind, receiver):
    assert_general_agrees(degenerate_network(kind), receiver=receiver)


@given(shape=SHAPES, receiver=st.sampled_from(RECEIVERS), seed=st.integers(0, 99))
def test_gnn_on_any_network(shape, receiver, seed):
    env, observation = observed(some_network(seed, shape), receiver=receiver)
    path = shipped_files("gnn", env.unwrapped.task)[0]
    model = GraphPrecoder(**cards.read_card(path).architecture)
    model.load_state_dict({name: torch.tensor(a) for name, a in cards.all_arrays(path).items()})
    in_torch = model({key: torch.tensor(values[None]) for key, values in observation.items()})
    assert_allclose(cfenv.load_policy("gnn", env)(observation), in_torch.detach()[0], atol=1e-4)


@pytest.mark.parametrize("path", sorted(cards.SHIPPED.glob("*general*")), ids=lambda p: p.stem)
def test_every_shipped_general_in_numpy(path):
    task = cfenv.Task(**cards.read_card(path).task | {"samples": 16, "observation": "flat"})
    envs = [gym.make(ENV, config=task, backend=each).unwrapped for each in ("compiled", "numpy")]
    observation, _ = envs[0].reset(seed=0)
    scores = [envs[0].score(cfenv.load_policy(path, env)(observation)) for env in envs]
    assert scores[0] == pytest.approx(scores[1], rel=1e-4)


@pytest.mark.parametrize("name", ["gnn.lsfd-mr.0", "general.all.0", "scheduler.deadlines.0"])
@pytest.mark.parametrize("fault", ["missing", "shape", "nan", "layers", "unknown"])
def test_weights_that_do_not_fit_their_card_never_reach_a_kernel(name, fault, tmp_path):
    path = cards.SHIPPED / f"{name}.safetensors"
    state, card = cards.all_arrays(path), cards.read_card(path)
    key = next(iter(state))
    if fault == "missing":
        del state[key]
    elif fault in ("shape", "nan"):
        state[key] = state[key][1:].copy() if fault == "shape" else state[key] * math.nan
    else:
        card = card.replace(
            architecture=card.architecture | {"layers": 9 if fault == "layers" else "x"}
        )
    cards.save(tmp_path / "bad.safetensors", state, card)
    env = gym.make(ENV, config="deadlines" if "deadlines" in name else "lsfd-mr")
    with pytest.raises(ValueError, match="do not fit its card"):
        cfenv.load_policy(tmp_path / "bad.safetensors", env)
