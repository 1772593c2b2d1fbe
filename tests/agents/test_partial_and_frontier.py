"""The local learners, and `general` as it is fine-tuned for estimates, pilots and bits."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from safetensors.numpy import load_file

import cfenv
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.rollouts import roll_out
from cfenv.benchmark.submissions import Submission
from cfenv_agents import policies
from cfenv_agents.general.policy import General
from cfenv_agents.stored import cards
from cfenv_agents.training import run, train
from tests.support import DATA, ENV


def mean_score(policy, task, drops):
    task = cfenv.load_task(task)
    player, env = Submission.of(policy).players(task)[0]
    played = (roll_out(Drop(task, "validation", i, 1), player, env.task) for i in range(drops))
    return np.mean([each.score for each in played])


@pytest.mark.long
@pytest.mark.parametrize(
    ("task", "drops", "better", "worse", "factor"),
    [
        ("sounded", 40, "gradient", "iwmmse", 1.06),
        ("sounded", 40, "general", cards.GENERAL, 1.04),
        ("sounded-deadlines", 4, "scheduler", "iwmmse", 1.2),
        ("sounded-deadlines", 4, "planner", "iwmmse", 1.2),
        ("local-city", 40, "local-model", "no-precoding", 1.5),
        ("joint-pilots", 20, "general", "gnn", 1.008),
        ("joint-pilots", 20, "separated-pilots", "iwmmse", 1.055),
        ("fronthaul", 10, "general", "iwmmse", 1.04),
        ("free-pilots", 10, "general", "iwmmse", 1.1),
    ],
)
def test_a_shipped_policy_keeps_its_lead(task, drops, better, worse, factor):
    assert mean_score(better, task, drops) > factor * mean_score(worse, task, drops)


@pytest.mark.parametrize("task", ["fronthaul", "joint-pilots", "free-pilots"])
def test_generals_two_forms_make_the_same_decision(task):
    env = gym.make(ENV, config=task).unwrapped
    compiled = cfenv.load_policy("general", env)
    path = cards.SHIPPED / f"general.{task}.0.safetensors"
    weights = {name: torch.tensor(each) for name, each in cards.all_arrays(path).items()}
    in_torch = General(weights, env.task, **cards.read_card(path).architecture)
    for seed in range(2):
        observation, _ = env.reset(seed=seed)
        decision = in_torch.decision([env.problem.network], None)
        action = env.encode(**{name: each[0].numpy() for name, each in decision.items()})
        assert env.score(compiled(observation)) == pytest.approx(env.score(action), rel=2e-3)


def test_unfolded_ships_its_nine_numbers_alone(tmp_path):
    paths = sorted(cards.SHIPPED.glob("unfolded.*"))
    assert {sum(each.size for each in load_file(path).values()) for path in paths} == {9}
    card = cards.read_card(paths[0])
    lost = tmp_path / "lost.safetensors"
    cards.save(lost, load_file(paths[0]), card.replace(start=("other", "00")))
    with pytest.raises(ValueError, match="its start, other, is missing"):
        cards.all_arrays(lost)


@pytest.mark.parametrize("agent", ["model-net", "reinforce"])
@pytest.mark.parametrize("in_traffic", [False, True])
def test_a_run_resumes_to_the_same_weights(agent, in_traffic, tmp_path, monkeypatch):
    task = tmp_path / "short.toml"
    lines = ['knowledge = "local"', "num_aps = 8", "num_ues = 6"]
    task.write_text("\n".join(lines + ['dynamics = "traffic"', "episode_length = 16"] * in_traffic))
    settings = {"rounds": 2, "num_envs": 4, "validation_drops": 1}
    settings |= (
        {"steps_per_round": 2, "mix": "task"} if agent == "model-net" else {"steps_per_round": 9}
    )
    whole = train(agent, task, tmp_path / "whole", progress=False, **settings)
    with monkeypatch.context() as patch:
        patch.setattr(run, "_publish", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            train(agent, task, tmp_path / "broken", progress=False, **settings)
    resumed = train(agent, task, tmp_path / "broken", progress=False, **settings)
    states = (torch.load(path.with_name("checkpoint.pt"))["learner"] for path in (whole, resumed))
    torch.testing.assert_close(*(state["model"] for state in states), rtol=0, atol=0)
    assert mean_score(resumed, task, 1) > 0


@pytest.mark.parametrize(
    ("task", "published"), [("local", 0.836052), ("local-deadlines", 7.286691)]
)
def test_the_stored_weights_of_local_net_still_play(task, published):
    weights = DATA / "local-net" / f"{task}.safetensors"
    (result,) = cfenv.evaluate(weights, suite="partial-v1", tasks=task, drops=1, progress=False)
    assert result.tasks[task].mean == pytest.approx(published, rel=1e-4)


@pytest.mark.parametrize("task", ["fronthaul", "free-pilots"])
def test_general_learns_the_tasks_further_decision(task, tmp_path):
    settings = {"rounds": 1, "steps_per_round": 12, "links": 800, "validation_drops": 1}
    weights = train("general", task, tmp_path, progress=False, **settings)
    assert mean_score(weights, task, 6) > 1.015 * mean_score(cards.GENERAL, task, 6)


def test_the_partial_suite_has_three_seeds_of_each_learned_policy():
    learned = {"sounded": "general.sounded", "sounded-deadlines": "scheduler"}
    for name, part in cfenv.benchmark.load_suite("partial-v1").tasks.items():
        files = policies.shipped_files(learned.get(name, "model-net"), part.task)
        assert [cards.read_card(path).training.seed for path in files] == [0, 1, 2]
        assert {path.name.split(".")[1] for path in files} == {name.removeprefix("sounded-")}
