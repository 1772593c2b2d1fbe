"""Batches of observations, and observations as graphs."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import cfenv
from cfenv.envs.batching import split
from tests.support import ENV, TRAFFIC

HEARS, REACHES = ("ap", "hears", "ue"), ("ue", "reaches", "ap")


@pytest.mark.parametrize("kind", ["full", "flat"])
@pytest.mark.parametrize("loaded", [False, True])
def test_a_batch_is_unflattened_and_rebuilt(kind, loaded):
    envs = gym.make_vec(ENV, 3, config="small", observation=kind)
    batch, _ = envs.reset(seed=0)
    if loaded:
        (batch,) = DataLoader(split(batch), 3)
    gains = cfenv.unflatten(batch, envs)["gain"]
    assert isinstance(gains, torch.Tensor) == loaded
    rebuilt = (
        cfenv.problem_from_observation(batch, envs),
        cfenv.network_from_observation(batch, envs),
    )
    for true, shown, problem, network in zip(envs.problems, gains, *rebuilt, strict=True):
        np.testing.assert_allclose(shown, np.log10(true.network.gains) / 2, atol=1e-6)
        np.testing.assert_allclose(network.gains, true.network.gains, rtol=1e-5)
        plain = network.no_precoding()
        assert problem.objective(plain) == pytest.approx(true.objective(plain), 1e-5)


def test_what_is_no_batch_and_what_takes_none():
    envs = gym.make_vec(ENV, 3, config="small")
    batch, _ = envs.reset(seed=0)
    with pytest.raises(ValueError, match=r"leading axes \[\(2,\), \(3,\)\]"):
        cfenv.unflatten(batch | {"gain": batch["gain"][:2]}, envs)
    with pytest.raises(ValueError, match="a policy has `batch`"):
        cfenv.load_policy("iwmmse", envs)(batch)


@given(st.integers(1, 5), st.integers(1, 5), st.integers(1, 3), st.booleans())
def test_the_graph_is_that_of_the_networks(num_aps, num_ues, count, in_torch):
    sizes = {"num_aps": num_aps, "num_ues": num_ues, "weight_range": (0, 1)}
    envs = gym.make_vec(ENV, count, config="small", num_threads=1, **sizes)
    batch, _ = envs.reset(seed=0)
    batch = {key: torch.as_tensor(batch[key]) for key in batch} if in_torch else batch
    graph, networks = cfenv.graph_from_observation(batch, envs), [p.network for p in envs.problems]
    assert isinstance(graph.edges[HEARS], torch.Tensor) == in_torch
    assert (graph.nodes["ap"].shape, graph.nodes["ue"].shape[1]) == ((count * num_aps, 2), 12)
    assert graph.edges[REACHES].tolist() == graph.edges[HEARS].tolist()[::-1]
    links = list(map(tuple, graph.edges[HEARS].T.tolist()))
    assert len(set(links)) == count * num_aps * num_ues
    gains = graph.edge_features[HEARS][:, graph.columns["link"]["gain"]]
    for (ap, ue), (gain,) in zip(links, gains, strict=True):
        assert ap // num_aps == ue // num_ues
        true = networks[ap // num_aps].gains[ap % num_aps, ue % num_ues]
        assert 100 ** float(gain) == pytest.approx(true, 1e-4)
    weights = graph.nodes["ue"][:, graph.columns["ue"]["weights"]].ravel().tolist()
    np.testing.assert_allclose(np.exp2(weights) - 1, np.ravel([n.weights for n in networks]), 1e-4)
    pilots = [(row, pilot) for row, network in enumerate(networks) for pilot in network.groups]
    pairs = [
        [k, n] for k, a in enumerate(pilots) for n, b in enumerate(pilots) if a == b and k != n
    ]
    assert graph.edges["ue", "shares_pilot", "ue"].T.tolist() == pairs


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        (ENV, {"observation": "flat", "receiver": "centralized", "rician": True}),
        (ENV, {"episode_length": 2, "clusters": "user-centric"}),
        (TRAFFIC, {"observation": "compact", "battery_slots": 9}),
    ],
)
def test_one_observation_loses_no_entry(name, arguments):
    env = gym.make(name, config="small", **arguments)
    env.reset(seed=0)
    observation = env.step(env.action_space.sample())[0]
    graph, entries = (
        cfenv.graph_from_observation(observation, env),
        cfenv.unflatten(observation, env),
    )
    tables, found = graph.nodes | {"link": graph.edge_features[HEARS]}, {}
    for kind, columns in graph.columns.items():
        found |= {key: tables[kind][:, place].ravel() for key, place in columns.items()}
    assert found.keys() ^ entries.keys() == {"one", "pilots"}
    for key in found.keys() - {"one"}:
        assert (found[key] == entries[key].ravel()).all()
