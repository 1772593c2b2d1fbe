"""Files of every released format version must keep opening. Add folders; never change these."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfenv
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.rollouts import roll_out
from cfenv.leaderboard import write_leaderboard
from cfenv_agents.training import train
from tests.support import DATA, NETWORK_ARGUMENTS, ROOT


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(DATA / "format-1", tmp_path / "stored")


@pytest.mark.parametrize("name", ["network.npz", "network.mat"])
def test_networks(stored, name):
    network, expected = (
        cfenv.load_network(stored / name),
        np.load(DATA / "weighted-precoded-pilots.npz"),
    )
    for field in NETWORK_ARGUMENTS:
        assert_allclose(getattr(network, field), expected[field], atol=1e-9)


def test_results_suites_and_actions(stored):
    assert cfenv.benchmark.verify(stored / "wmmse.suite.json", stored / "suite.toml") == []
    assert list(write_leaderboard(stored)[0].summaries["small"]) == ["wmmse"]


def test_weights_checkpoints_and_configs(stored):
    run = stored / "run"
    env = cfenv.CellFreeUplinkEnv(run / "task.toml")
    drops = [Drop(env.task, "validation", index, 1) for index in range(3)]

    def total(name):
        policy = cfenv.load_policy(name, env)
        return sum(drop.score(policy(drop.observation()))[0] for drop in drops)

    recorded = np.genfromtxt(run / "curve.csv", delimiter=",")[1:, 3].max()
    assert 100 * total(run) / total("iwmmse") == pytest.approx(recorded, abs=0.01)
    (run / "policy.safetensors").unlink()
    train("gnn", run / "task.toml", run, config=run / "config.toml", progress=False)
    assert 100 * total(run) / total("iwmmse") == pytest.approx(recorded, abs=0.01)


def test_a_result_on_the_first_step_of_longer_episodes(stored):
    """Format 1 cut episodes to one step, so this is what it stored for a task with longer ones."""
    (stored / "long.toml").write_text(
        (ROOT / "configs/tasks/small.toml").read_text() + "episode_length = 3"
    )
    with (stored / "suite.toml").open("a") as file:
        file.write("config = 'long.toml'\n")
    assert cfenv.benchmark.load_suite(stored / "suite.toml").tasks["small"].task.episode_length == 3
    assert cfenv.benchmark.verify(stored / "wmmse.suite.json", stored / "suite.toml") == []


def test_training_sets():
    example = cfenv.datasets.load_dataset(DATA / "training-set-1")[1]
    env = cfenv.CellFreeUplinkEnv("small", observation="compact")
    assert_allclose(example["observation"]["gain"], env.reset(seed=1)[0]["gain"], 1e-5)
    assert example["score"] == pytest.approx(env.score(example["action"]), 1e-5)


@pytest.fixture
def second(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "format-2", tmp_path / "stored"))
    return tmp_path / "stored"


def test_a_result_whose_fingerprint_lacks_its_parts_parameters(second):
    class Times(cfenv.Objective):
        name = "times"

        def __init__(self, factor):
            self.factor = factor

        def value(self, efficiency, weights):
            return self.factor * efficiency.sum(-1)

    cfenv.register(Times(2))
    assert cfenv.benchmark.verify(second / "wmmse.suite.json") == []
    assert list(write_leaderboard(second)[0].summaries["small"]) == ["wmmse"]


def test_a_scheduler_of_the_first_rule_plays_and_resumes(second):
    run = second / "run"
    before = (run / "curve.csv").read_text()
    env = cfenv.CellFreeUplinkEnv(run / "task.toml")
    drop = Drop(env.task, "validation", 0, 1)
    own, reference = (roll_out(drop, cfenv.load_policy(n, env)).score for n in (run, "iwmmse"))
    assert 100 * own / reference == pytest.approx(float(before.split(",")[-1]), abs=0.1)
    train("scheduler", run / "task.toml", run, config=run / "config.toml", progress=False)
    assert (run / "curve.csv").read_text().startswith(before)
    assert len((run / "curve.csv").read_text().splitlines()) == 3


def test_drops_that_are_stored_as_gains():
    drops = cfenv.load_networks(DATA / "drops-3.npz")
    assert len(drops) == 3
    assert drops[2].correlation[0, 0, 0, 1] == pytest.approx(23.0463613 + 9.0163284j)


def test_a_result_of_format_three_with_choices(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "format-3", tmp_path / "stored"))
    assert cfenv.benchmark.verify("random.suite.json") == []


def test_results_of_format_four_are_checked_under_their_own_splits(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "format-4", tmp_path / "stored"))
    results = sorted(Path("results").glob("*.json"))
    assert [cfenv.benchmark.verify(path) for path in results] == [[]] * 4
    assert len(write_leaderboard("results")) == 4
    assert "Solvers on small" in Path("results/leaderboard.md").read_text("utf-8")
