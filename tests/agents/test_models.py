import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfenv
from cfenv.tasks.observer import Observer
from cfenv_agents.stored import cards
from tests.agents.bars import assert_training_clears_the_bar
from tests.support import DEGENERATE, ENV, complex_normal, degenerate_network

GNN_TASKS = ["weighted", "lsfd-lmmse", "centralized", "joint-pilots"]


def covariances(env, network, estimates=None):
    """F Fᴴ of the shipped network's data and pilot precoders."""
    env.reset(seed=0, options={"network": network})
    core = env.unwrapped
    if estimates is not None:
        core.episodes.estimates[0] = estimates
    info = env.step(cfenv.load_policy("gnn", env)(Observer(core.task).one(core.episodes)))[-1]
    return np.array([info[key] @ info[key].conj().mT for key in info if "precoders" in key])


@pytest.mark.parametrize("config", GNN_TASKS)
def test_equivariance_to_order_and_rotation(config):
    env, rng = gym.make(ENV, config=config, samples=1), np.random.default_rng(0)
    network = env.unwrapped.task.draw(0)
    estimates = cfenv.make_problem(network, "centralized", seed=0).estimates
    aps, ues = rng.permutation(20), rng.permutation(10)
    # H becomes U H Vᴴ. Pilot partners turn together, or their contamination would change.
    receive = np.linalg.qr(complex_normal(rng, 20, 2, 2)).Q
    transmit = np.linalg.qr(complex_normal(rng, 5, 4, 4)).Q[network.pilots]
    both = np.einsum("kab,mij->mkaibj", transmit.conj(), receive).reshape(20, 10, 8, 8)
    changed = network.replace(
        correlation=(both @ network.correlation @ both.conj().mT)[aps][:, ues],
        pilots=network.pilots[ues],
        weights=network.weights[ues],
    )
    turned = (receive[:, None] @ estimates @ transmit.conj().mT)[aps][:, ues]
    expected = transmit @ covariances(env, network, estimates) @ transmit.conj().mT
    assert abs(expected - 0.05 * np.eye(4)).max() > 0.02
    assert_allclose(covariances(env, changed, turned), expected[:, ues], atol=5e-5)


@pytest.mark.parametrize("agent", ["gnn", "unfolded"])
@pytest.mark.parametrize("receiver", ["lsfd-mr", "centralized"])
@pytest.mark.parametrize("kind", DEGENERATE)
def test_degenerate_networks_of_another_size(agent, receiver, kind):
    env = gym.make(ENV, num_aps=3, num_ues=3, ue_antennas=3, receiver=receiver, observation="flat")
    observation, _ = env.reset(seed=0, options={"network": degenerate_network(kind)})
    assert cfenv.load_policy(agent, env)(observation) in env.action_space


@pytest.mark.long
@pytest.mark.parametrize(
    ("agent", "task", "least"),
    [
        ("gnn", "lsfd-mr", 98.5),
        ("ppo", "lsfd-mr", 95),
        ("unfolded", "lsfd-mr", 100),
        ("unfolded", "centralized", 100),
        ("sac", "small", 96),
        ("gnn", "joint-pilots", 105),
    ],
)
def test_the_shipped_policies_are_as_good_as_stated(agent, task, least):
    assert_training_clears_the_bar(agent, task, least)


def test_the_shipped_weights_are_small():
    sizes = [path.stat().st_size for path in cards.SHIPPED.iterdir()]
    assert max(sizes) < 2e6
    assert sum(sizes) < 1.5e7


def test_save_and_load(tmp_path):
    source = cards.SHIPPED / "unfolded.lsfd-mr.0.safetensors"
    path = tmp_path / "copy.safetensors"
    cards.save(path, cards.all_arrays(source), cards.read_card(source))
    env = gym.make(ENV)
    observation, _ = env.reset(seed=0)
    copy, shipped = (cfenv.load_policy(name, env)(observation) for name in (path, "unfolded"))
    assert (copy == shipped).all()
    with pytest.raises(cfenv.UnsupportedTask, match="lsfd-mr"):
        cfenv.load_policy(path, gym.make(ENV, config="centralized"))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="damaged"):
        cfenv.load_policy(path, env)


def test_the_stock_policy_reads_any_observation():
    actions = []
    for kind in ("flat-compact", "compact", "full"):
        env = gym.make(ENV, observation=kind)
        actions.append(cfenv.load_policy("ppo-mlp", env)(env.reset(seed=0)[0]))
    assert_allclose(actions[1:], [actions[0]] * 2, atol=1e-5)
