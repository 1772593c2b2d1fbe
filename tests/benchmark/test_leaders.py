"""`best-learned` and `best-classical`, and the lists and tables that a newcomer meets."""

import json

import gymnasium as gym
import numpy as np
import pytest

import cfenv
from cfenv.benchmark.leaders import best_classical, best_learned, rankings
from cfenv.cli.listing import list_everything
from cfenv.objectives.of_rates import WeightedSum
from cfenv.support import configs, plugins
from tests.project.test_quoted_figures import BOARD, best, percent
from tests.support import CFENV, run

LEADERS = {"classical": best_classical, "learned": best_learned}


def test_every_shipped_task_has_leaders_that_the_test_drops_bear_out():
    assert rankings().keys() == set(configs.names("tasks"))
    for task in rankings():
        for kind, leader in LEADERS.items():
            name = leader.stands_for(cfenv.load_task(task))
            assert name == rankings()[task][kind][0]
            assert (task, name) in BOARD
            slack = 0.5 if task.endswith("-city") else 0.3  # Validation is in other cities.
            assert percent(task, name) > percent(task, best(task, kind)) - slack


@pytest.mark.parametrize("observation", ["full", "flat"])
def test_a_leader_plays_as_the_policy_that_it_stands_for(observation):
    env = gym.make("CellFreeUplink-v0", config="small", observation=observation)
    seen, _ = env.reset(seed=0)
    for kind in LEADERS:
        names = f"best-{kind}", rankings()["small"][kind][0]
        np.testing.assert_array_equal(*(cfenv.load_policy(name, env)(seen) for name in names))


def test_a_leader_teaches_in_a_simple_environment():
    env = gym.make("CellFreeTrafficSimple-v0")
    seen, _ = env.reset(seed=0)
    actions = (cfenv.load_policy(name, env)(seen) for name in ("best-learned", "scheduler"))
    np.testing.assert_array_equal(*actions)


def test_a_task_of_ones_own_gets_the_leaders_of_the_most_similar_one():
    assert best_learned.stands_for(cfenv.load_task("local", num_ues=6)) == "model-net"
    assert best_classical.stands_for(cfenv.load_task("battery", num_aps=9)) == "planner"
    assert best_learned.stands_for(cfenv.load_task(objective="max-min", num_ues=6)) == "general"


def test_results_record_the_real_names(tmp_path):
    suite = tmp_path / "two.toml"
    suite.write_text("split = 'quick'\n[tasks.small]\ndrops = 3\n[tasks.local]\ndrops = 3\n")
    results = cfenv.evaluate("best-learned", suite=suite, out=tmp_path / "out")
    expected = {rankings()[task]["learned"][0]: [task] for task in ("small", "local")}
    assert {result.policy: list(result.tasks) for result in results} == expected
    stored = [json.loads(file.read_text()) for file in (tmp_path / "out").glob("*.json")]
    assert {each["policy"] for each in stored} == expected.keys()
    (labelled,) = cfenv.evaluate({"Ours": "best-learned"}, suite=suite)
    assert labelled.tasks["small"].mean == results[0].tasks["small"].mean


class Doubled(WeightedSum):
    name = "doubled"

    def value(self, efficiency, weights):
        return 2 * super().value(efficiency, weights)


def test_no_learned_leader_is_made_up_for_an_unknown_objective():
    env = gym.make("CellFreeUplink-v0", config="small", objective=Doubled())
    with pytest.raises(cfenv.UnsupportedTask, match="no learned policy that we ship"):
        cfenv.load_policy("best-learned", env)


@pytest.mark.parametrize("in_full", [False, True])
def test_the_list_begins_with_the_paper_and_leaves_nothing_out(in_full, capsys):
    list_everything(in_full)
    words = capsys.readouterr().out.replace(",", " ").split()
    ids = [name for name in gym.registry if name.startswith("CellFree")]
    names = *ids, *configs.names("tasks"), *configs.names("suites"), *plugins.registered("policies")
    assert [name for name in names if name not in words] == []
    assert words.index("core-v1") < words.index("city-v1")
    assert in_full or len(words) < 420
    assert "packages" not in words  # Each of our policies has a purpose.


def test_a_quiet_run_and_a_brief_table(tmp_path):
    command = *CFENV, "evaluate", "wmmse", "general", "--task", "small", "--quiet"
    refused = run(*command, cwd=tmp_path)
    assert (refused.returncode, "add --out" in refused.stderr) == (1, True)
    assert run(*command, "--out", "board", cwd=tmp_path).stdout == ""
    lines = run(*CFENV, "leaderboard", "board", "--brief", cwd=tmp_path).stdout.splitlines()
    (row,) = (line for line in lines if "small" in line)
    assert "general" in row
    assert "wmmse" in row
    assert "higher is better" in " ".join(lines)
    assert len(lines) < 12
    assert "leaderboard.html" in lines[-1]
