"""The general precoder, and the policies for channels with a line of sight."""

import gymnasium as gym
import numpy as np
import pytest

import cfenv
from cfenv.tasks.task import fields_of
from cfenv_agents.general import mixture
from cfenv_agents.stored import cards
from cfenv_agents.training import train
from cfenv_baselines import iwmmse
from tests.agents.bars import assert_training_clears_the_bar, untrained
from tests.support import (
    CFENV,
    DEGENERATE,
    ENV,
    RECEIVERS,
    complex_normal,
    degenerate_network,
    run,
    some_network,
)


def reward(policy, network, **task):
    env = gym.make(ENV, **fields_of(network), **task)
    observation, _ = env.reset(seed=0, options={"network": network})
    return env.step(cfenv.load_policy(policy, env)(observation))[1]


@pytest.mark.parametrize("objective", ["sum", "max-min", "proportional-fair"])
def test_the_order_of_sites_and_a_rotation_of_the_antennas_change_nothing(objective):
    network = cfenv.load_task("small", rician=True, clusters="user-centric").draw(0)
    rng = np.random.default_rng(0)
    aps, ues = rng.permutation(8), rng.permutation(4)
    at_aps, at_ues = (np.linalg.qr(complex_normal(rng, 2, 2))[0] for _ in range(2))
    both, links = np.kron(at_ues.T, at_aps), np.ix_(aps, ues)
    moved = cfenv.Network(
        both @ network.correlation[links] @ both.conj().T,
        2,
        network.pilots[ues],
        serving=network.serving[links],
        line_of_sight=at_aps @ network.line_of_sight[links] @ at_ues,
    )
    first, second = (reward("general", each, objective=objective) for each in (network, moved))
    assert second == pytest.approx(first, 1e-3)


@pytest.mark.parametrize("objective", ["sum", "max-min"])
@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("kind", DEGENERATE)
def test_degenerate_networks(kind, receiver, objective):
    task = {"receiver": receiver, "objective": objective, "samples": 16}
    network = degenerate_network(kind)
    assert reward("general", network, **task) >= 0.9 * reward("no-precoding", network, **task)


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize(
    ("antennas", "least"), [((4, 2), 1), ((8, 1), 1.03), ((6, 4), 1), ((2, 4), 0.985)]
)
def test_other_arrays_and_total_correlations_score_as_stated(antennas, least, merged):
    task = cfenv.load_task("city", ap_antennas=antennas[0], ue_antennas=antennas[1], num_aps=12)
    networks = [task.draw(seed) for seed in range(24)]
    if merged:
        networks = [
            n.replace(correlation=n.total_correlation, line_of_sight=None) for n in networks
        ]
    reference = sum(iwmmse(cfenv.make_problem(network)).objective for network in networks)
    shipped, *blank = (
        sum(reward(policy, network) for network in networks)
        for policy in ("general", untrained("general"), "no-precoding")
    )
    assert shipped > least * reference > max(blank)


@pytest.mark.long
@pytest.mark.parametrize(
    ("agent", "task", "least"),
    [
        ("general", "lsfd-mr", 99.7),
        ("general", "lsfd-lmmse", 99),
        ("general", "max-min", 100),
        ("general", "proportional-fair", 99.6),
        ("general", "city-centralized", 100.5),
        ("unfolded", "city", 103),
        ("unfolded", "proportional-fair", 100),
    ],
)
def test_the_shipped_policies_are_as_good_as_stated(agent, task, least):
    assert_training_clears_the_bar(agent, task, least)


@pytest.mark.parametrize(
    ("policy", "task"), [(cards.GENERAL, "joint-pilots"), ("general", "deadlines")]
)
def test_it_refuses_what_it_never_learned(policy, task):
    with pytest.raises(cfenv.UnsupportedTask, match="general"):
        cfenv.load_policy(policy, gym.make(ENV, config=task))


def test_the_mix_never_holds_a_test_city():
    rng = np.random.default_rng(0)
    tasks = [mixture.draw_task(rng) for _ in range(300)]
    tasks += map(cfenv.load_task, mixture.VALIDATION_TASKS)
    assert {task.scenes for task in tasks if task.fading == "ray-traced"} == {
        ("etoile", "florence")
    }


def test_training_resumes_to_the_same_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(mixture, "VALIDATION_TASKS", ["small"])
    tiny = {"rounds": 2, "steps_per_round": 2, "links": 100, "layers": 1, "validation_drops": 1}
    whole = train("general", "lsfd-mr", tmp_path / "whole", progress=False, **tiny)
    with monkeypatch.context() as patch:
        patch.setattr(cards, "save", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            train("general", "lsfd-mr", tmp_path / "broken", progress=False, **tiny)
    resumed = train("general", "lsfd-mr", tmp_path / "broken", progress=False, **tiny)
    np.testing.assert_equal(*map(cards.all_arrays, (whole, resumed)))


@pytest.mark.long
def test_one_command_fine_tunes_it_on_a_folder(tmp_path):
    networks = [some_network(seed) for seed in range(4)]
    for index, network in enumerate(networks):
        cfenv.save_network(network, tmp_path / "mine" / f"{index}.npz")
    settings = ["rounds=1", "steps_per_round=40", "links=60", "validation_drops=2"]
    options = [word for setting in settings for word in ("--set", setting)]
    done = run(
        *CFENV, "train", "general", "--networks", "mine", "--out", "run", *options, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    before, after = (sum(reward(p, n) for n in networks) for p in ("general", tmp_path / "run"))
    assert before < after < 1.2 * before

    (tmp_path / "mine").rename(tmp_path / "moved")
    cfenv.save_network(some_network(9), tmp_path / "moved" / "0.npz", overwrite=True)
    with pytest.warns(UserWarning, match="run was trained on 3 of the 4 networks"):
        cfenv.evaluate(tmp_path / "run", suite=tmp_path / "moved", progress=False)
    cfenv.save_network(some_network(9), tmp_path / "others" / "0.npz")
    cfenv.evaluate(tmp_path / "run", suite=tmp_path / "others", progress=False)
