import csv

import gymnasium as gym
import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cfenv
from cfenv.support.configs import to_toml
from cfenv_agents.link_net.policy import LinkForm
from cfenv_agents.stored import cards
from cfenv_agents.training import run, train
from examples.parts.sleeping_aps import Sleep
from tests.support import ENV

BRIEF = {
    "gnn": {"steps_per_round": 4, "variations": [{"ue_antennas": 3}]},
    "unfolded": {"steps_per_round": 2, "batch_size": 2},
    "ppo": {"steps_per_round": 2, "drops": 2},
    "ppo-mlp": {"steps_per_round": 1},
    "reinforce": {"steps_per_round": 3, "num_envs": 2, "pairs": 2},
    "backprop": {"steps_per_round": 3, "num_envs": 2},
    "stock-ppo": {"steps_per_round": 2, "rows": 8, "batch_size": 8},
    "stock-sac": {"steps_per_round": 12, "batch_size": 8},
    "sac": {"steps_per_round": 6, "random_steps": 2, "batch_size": 8},
}


def curve(folder):
    with (folder / "curve.csv").open() as file:
        return [float(row["percent_of_iwmmse"]) for row in csv.DictReader(file)]


def percent(policy):
    (result,) = cfenv.evaluate(policy, tasks="small", progress=False)
    return cfenv.benchmark.summarize(result.tasks["small"]).percent.value


@pytest.mark.parametrize(
    ("agent", "settings"),
    [
        ("gnn", {"steps_per_round": 40}),
        ("ppo", {"steps_per_round": 30, "tries": 4}),
        ("reinforce", {"steps_per_round": 40}),
        pytest.param("sac", {"steps_per_round": 250, "layers": 1}, marks=pytest.mark.long),
    ],
)
def test_a_short_run_closes_half_the_gap(tmp_path, agent, settings):
    weights = train(
        agent, "small", tmp_path, rounds=2, validation_drops=20, progress=False, **settings
    )
    assert percent(weights) > (100 + percent("no-precoding")) / 2


def test_unfolded_improves_on_plain_updates(tmp_path, monkeypatch):
    monkeypatch.setattr("cfenv_agents.training.unfolded.UNTRAINED", (1.0, 0.0, 0.0))
    common = {"validation_drops": 30, "progress": False}
    start = train("gnn", "lsfd-mr", tmp_path / "start", rounds=1, steps_per_round=1, **common)
    settings = {"start": str(start), "batch_size": 8, "rounds": 1, **common}
    train("unfolded", "lsfd-mr", tmp_path / "before", steps_per_round=1, **settings)
    train("unfolded", "lsfd-mr", tmp_path / "after", steps_per_round=30, **settings)
    assert curve(tmp_path / "after")[0] > curve(tmp_path / "before")[0] + 0.5


@pytest.mark.parametrize("agent", BRIEF)
def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path, monkeypatch, agent):
    settings = {"rounds": 2, "validation_drops": 3, "progress": False, **BRIEF[agent]}
    whole = train(agent, "small", tmp_path / "whole", **settings)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(run, "_publish", interrupt)
        with pytest.raises(KeyboardInterrupt):
            train(agent, "small", tmp_path / "broken", **settings)
    resumed = train(agent, "small", tmp_path / "broken", **settings)
    assert curve(resumed.parent) == curve(whole.parent)
    torch.testing.assert_close(load_file(resumed), load_file(whole), rtol=0, atol=0)


def test_a_runs_folder(tmp_path):
    settings = {"rounds": 3, "validation_drops": 3, "progress": False, **BRIEF["gnn"]}
    first = train("gnn", "small", tmp_path / "a", **settings).parent
    log = EventAccumulator(str(first / "tensorboard")).Reload()
    logged = [event.value for event in log.Scalars("validation/percent_of_iwmmse")]
    np.testing.assert_allclose(logged, curve(first), atol=1e-3)
    assert cards.read_card(first / "policy.safetensors").training.rewards == 3 * 4 * 16

    env = gym.make(ENV, config="small")
    assert cfenv.load_policy(first, env)(env.reset(seed=0)[0]) in env.action_space
    with pytest.raises(FileExistsError, match="another run"):
        train("gnn", "small", first, seed=1, **settings)
    # The saved settings repeat the run.
    train("gnn", first / "task.toml", tmp_path / "b", config=first / "config.toml", progress=False)
    assert curve(tmp_path / "b") == curve(first)


@pytest.mark.parametrize(
    "fields",
    [
        {"knowledge": "local", "decisions": ("precoders", "serving")},
        {"knowledge": "sounded", "receiver": "centralized", "episode_length": 2},
        {"joint_pilots": True, "receiver": "lsfd-lmmse", "samples": 8},
        {"decisions": ("pilots",), "objective": "proportional-fair"},
        {"decisions": ("precoders", "bits", "pilot_matrices"), "fronthaul_bits": 6},
        {"decisions": ("precoders", Sleep()), "rician": True},
    ],
    ids=lambda fields: " ".join(fields),
)
def test_reinforce_takes_any_task_with_one_step(tmp_path, fields):
    task = cfenv.load_task("small", **fields)
    (tmp_path / "own.toml").write_text(to_toml(task))
    settings = {"rounds": 1, "validation_drops": 2, "progress": False, **BRIEF["reinforce"]}
    weights = train("reinforce", tmp_path / "own.toml", tmp_path / "run", **settings)
    assert cards.read_card(weights).training.rewards == 3 * 2 * 2 * 2
    env = gym.make(ENV, config=task, num_aps=5, observation="compact")
    action = cfenv.load_policy(weights, env)(env.reset(seed=0)[0])
    assert action.any()
    assert action in env.action_space
    with pytest.raises(cfenv.UnsupportedTask, match=r"was trained with|antennas or pilots"):
        cfenv.load_policy(weights, gym.make(ENV, config=task, ue_antennas=3, num_ues=6))


def test_the_link_networks_outputs_reach_their_owners():
    task = cfenv.load_task("small", decisions=("precoders", "serving", Sleep()))
    links, aps = np.random.default_rng(0).choice([-1.0, 1.0], (2, 1, 8, 4, 1))
    action = LinkForm(task).joined({"ue": np.zeros((1, 4, 4)), "link": links, "ap": aps[:, :, 0]})
    env = gym.make(ENV, config=task)
    env.reset(seed=0)
    info = env.step(action[0])[4]
    np.testing.assert_array_equal(info["serving"], links[0, ..., 0] > 0)
    np.testing.assert_array_equal(info["sleep"], aps[0, :, 0, 0] > 0)


def test_a_run_whose_networks_have_changed_is_not_resumed(tmp_path):
    def run_on(seeds):
        networks = [cfenv.load_task("small").draw(seed) for seed in seeds]
        cfenv.save_networks(networks, tmp_path / "mine.npz", overwrite=True)
        brief = {"rounds": 1, "steps_per_round": 1, "progress": False}
        return train("gnn", "small", tmp_path / "run", networks=tmp_path / "mine.npz", **brief)

    weights = run_on(range(10))
    assert weights.stat().st_mode == (tmp_path / "run" / "curve.csv").stat().st_mode
    assert run_on(range(10)) == weights
    with pytest.raises(FileExistsError, match="a run on other networks"):
        run_on(range(1, 11))


def test_a_singular_drop_costs_one_step_and_not_the_run(tmp_path, monkeypatch):
    kind, turns = run.LEARNERS["gnn"], []
    losses = kind.losses

    def singular_once(self, turn, rng):
        turns.append(turn)
        if turn == 1:
            torch.linalg.inv(torch.zeros(2, 2))
        yield from losses(self, turn, rng)

    monkeypatch.setattr(kind, "losses", singular_once)
    train("gnn", "small", tmp_path, rounds=1, steps_per_round=3, validation_drops=2, progress=False)
    assert turns == [0, 1, 2]
    assert len(curve(tmp_path)) == 1
