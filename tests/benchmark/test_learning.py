"""The contest for learners: what is counted, the tracks, the seeds, and the results."""

import json
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch

import cfenv
from cfenv import differentiable
from cfenv.benchmark import learning, load_result, load_suite, verify
from cfenv.benchmark.published import MAIN, published
from cfenv.leaderboard import write_leaderboard
from cfenv.support.meter import OverBudget
from cfenv_agents.training import train
from tests.support import CFENV, ENV, ROOT, run

BRIEF = {"budgets": 500, "seeds": 1, "drops": 2, "progress": False}


def nothing(env):
    return lambda observation: np.zeros(env.action_space.shape)


def row_of(use, task="small", policy=nothing, **options):
    def learner(task, seed, budget):
        use(task)
        return policy

    (row,) = cfenv.evaluate_learner(learner, tasks=task, **BRIEF | options).rows
    return row


def single(task, name=ENV, wrapper=lambda env: env, **changes):
    env = wrapper(gym.make(name, config=task, **changes))
    env.reset(seed=0)
    env.step(env.action_space.sample())
    return env.unwrapped


def vector(task, name=ENV, count=4, **changes):
    envs = gym.make_vec(name, count, config=task, autoreset_mode="SameStep", **changes)
    envs.reset(seed=0)
    envs.step(envs.action_space.sample())
    return envs


def scored(task):
    vector(task).score(np.zeros((4, 5, task.action_size)))


def drawn(task, **options):
    return differentiable.reward(
        differentiable.draw(task, 3, **options), torch.zeros(3, task.action_size)
    )


def mapped(task):
    torch.vmap(partial(differentiable.reward, differentiable.draw(task, 3)))(
        torch.zeros(5, 3, task.action_size)
    )


def of_problems(task):
    differentiable.reward(vector(task).problems, torch.zeros(4, task.action_size))


def team(task):
    env = pytest.importorskip("cfenv.envs.multiagent").parallel_env(task)
    env.reset(seed=0)
    env.step({agent: env.action_space(agent).sample() for agent in env.agents})


USES = {
    "a step": (single, "small", 1, "rewards"),
    "a vector step": (vector, "small", 4, "rewards"),
    "a sampled receiver": (vector, "lsfd-lmmse", 4, "rewards"),
    "scores": (scored, "small", 24, "rewards"),
    "a team": (team, "small", 1, "rewards"),
    "the simple form": (partial(vector, name="CellFreeUplinkSimple-v0"), "small", 4, "rewards"),
    "counterfactuals": (
        partial(vector, name="CellFreeUeSimple-v0", count=20),
        "lsfd-mr",
        22,
        "rewards",
    ),
    "a baseline": (partial(single, wrapper=cfenv.RelativeReward), "small", 2, "rewards"),
    "traffic": (vector, "deadlines", 4, "rewards"),
    "torch": (drawn, "small", 3, "gradients"),
    "the kernels' gradient": (partial(drawn, compiled=True), "small", 3, "gradients"),
    "vmap": (mapped, "small", 15, "gradients"),
    "gradients of problems": (of_problems, "small", 8, "gradients"),
    "problems alone": (lambda task: vector(task).problems, "small", 4, "model"),
    "a problem": (lambda task: single(task).problem, "small", 1, "model"),
    "a made problem": (lambda task: cfenv.make_problem(task.draw(0)), "small", 0, "model"),
    "a teacher": (lambda task: cfenv.load_policy("eigenbeam", single(task)), "small", 1, "model"),
    "a solver as baseline": (
        partial(single, wrapper=partial(cfenv.RelativeReward, reference="iwmmse")),
        "small",
        2,
        "model",
    ),
    "priorities": (partial(single, name="CellFreeTrafficSimple-v0"), "deadlines", 1, "model"),
    "pilots": (partial(single, name="CellFreePilotsSimple-v0"), "pilot-choice", 1, "model"),
}


@pytest.mark.parametrize("name", USES)
def test_every_reward_is_counted_and_decides_the_track(name):
    use, task, rewards, track = USES[name]
    row = row_of(use, task)
    assert (row["rewards"], row["track"]) == (rewards, track)
    assert row["score"] in (pytest.approx(0, abs=1e-3), None)


def test_what_the_policy_uses_in_play_counts_too():
    assert row_of(single, policy="iwmmse")["track"] == "model"
    assert row_of(single, policy=lambda env: cfenv.load_policy("wmmse", env))["track"] == "model"
    assert (
        row_of(single, policy=cfenv.from_simple(lambda seen: np.zeros(40)), task="lsfd-mr")["track"]
        == "rewards"
    )


def test_passing_the_budget_is_an_error_even_if_it_is_caught():
    def catching(task):
        with pytest.raises(OverBudget):
            scored(task)

    assert row_of(scored, budgets=24)["rewards"] == 24
    for use in (scored, catching):
        with pytest.raises(OverBudget, match=r"small, seed 0.*past its budget of 23"):
            row_of(use, budgets=23)


@pytest.mark.parametrize("context", ["fork", "spawn"])
@pytest.mark.filterwarnings("ignore")
def test_rewards_in_other_processes_are_refused(context):
    def elsewhere(task):
        single(task)
        envs = gym.make_vec(f"cfenv:{ENV}", 1, "async", {"context": context}, config=task)
        envs.reset(seed=0)
        envs.step(envs.action_space.sample())
        envs.close()

    with pytest.raises(ValueError, match="in another process"):
        row_of(elsewhere)


def test_a_policy_that_was_trained_before_is_refused():
    for policy in (nothing, ROOT / "agents" / "weights" / "sac.small.0.safetensors"):
        with pytest.raises(ValueError, match="no reward that could be counted"):
            row_of(lambda task: None, policy=policy)


def test_seeds_share_no_drop_and_never_meet_a_test_city():
    seen = []

    def learner(task, seed, budget):
        assert task.cities == ("etoile", "florence")
        envs = gym.make_vec(ENV, 4, config=task, autoreset_mode="SameStep")
        gains = [envs.reset(seed=own)[0]["gain"] for own in (None, seed)]
        gains.append(
            differentiable.draw(task, 2, generator=torch.Generator().manual_seed(0)).observation[
                "gain"
            ]
        )
        envs.step(envs.action_space.sample())
        seen.append({each.tobytes() for batch in gains for each in np.asarray(batch)})
        return nothing

    options = BRIEF | {"seeds": 2, "budgets": [10, 20], "suite": "learning-v1"}
    cfenv.evaluate_learner(learner, tasks="city", **options)
    assert (len(seen[0] | seen[1]), seen[:2]) == (20, seen[2:])


def test_the_score_runs_from_nothing_to_the_best():
    def learner(task, seed, budget):
        if task.objective.is_max_min:
            raise cfenv.UnsupportedTask("only sums")
        return "iwmmse-converged"

    options = BRIEF | {"drops": 30, "tasks": ["lsfd-mr", "max-min"]}
    found = cfenv.evaluate_learner(learner, **options)
    (row,), (standing,) = found.rows, found.standings
    own = found.results[0].tasks["lsfd-mr"]
    idle = 100 * sum(own.no_precoding) / sum(own.reference)
    assert row["score"] == pytest.approx(100 * (row["percent"] - idle) / (100.14 - idle))
    assert standing.score.low < standing.score.value == pytest.approx(row["score"] / 2)
    assert "validation drops" in repr(found)


def stepping(task, seed, budget, size=0.1):
    single(task)
    action = np.random.default_rng(seed).uniform(-size, size, task.action_size)
    return lambda env: lambda observation: action


def test_results_resume_verify_and_stand_on_a_leaderboard(tmp_path, monkeypatch, capsys):
    options = BRIEF | {"tasks": "lsfd-mr", "budgets": [10, 20], "seeds": 2, "keep_actions": True}
    whole = cfenv.evaluate_learner(stepping, out=tmp_path / "whole", workers=2, **options)
    for size in (0.1, 0.2):
        with monkeypatch.context() as patch:
            patch.setattr(learning, "store", lambda *_: 1 / 0)
            with pytest.raises(ZeroDivisionError):
                cfenv.evaluate_learner(
                    partial(stepping, size=size), out=tmp_path / f"{size}", **options
                )
        resumed = cfenv.evaluate_learner(stepping, out=tmp_path / f"{size}", **options)
        assert [row["score"] for row in resumed.rows] == [row["score"] for row in whole.rows]
        assert ("starting afresh" in capsys.readouterr().err) == (size == 0.2)
    first, second = sorted((tmp_path / "whole").glob("*.json"))
    assert verify(first) == []
    assert load_result(first).tasks["lsfd-mr"].runs[1].entry.forms == ("full",)
    whole.plot().savefig(tmp_path / "curves.pdf")
    fields = json.loads(second.read_text())
    fields["tasks"]["lsfd-mr"]["runs"][0]["training"]["rewards"] = 21
    second.write_text(json.dumps(fields))
    assert "budget" in verify(second)[0]
    with pytest.warns(UserWarning, match="stepping-20 is left out"):
        write_leaderboard(tmp_path / "whole")
    text = (tmp_path / "whole" / "leaderboard.md").read_text("utf-8")
    assert ("| rewards | stepping | 10 |" in text, "| 20 |" in text) == (True, False)


@pytest.mark.parametrize(
    ("learners", "options", "message"),
    [
        ((), {}, "no learner"),
        (("reinforc",), {}, "did you mean 'reinforce'"),
        ((3,), {}, "a learner is 3"),
        ((stepping, stepping), {}, "two learners"),
        ((stepping,), {"budgets": 0}, "budgets is 0"),
        ((stepping,), {"seeds": 0}, "seeds is 0"),
        (("reinforce",), {"budgets": 5}, "give reinforce at least"),
        ((lambda *_: None,), {}, "returned None"),
    ],
)
def test_bad_arguments(learners, options, message):
    with pytest.raises(ValueError, match=message):
        cfenv.evaluate_learner(*learners, tasks="small", **BRIEF | options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "track"),
    [
        ("reinforce", "rewards"),
        ("backprop", "gradients"),
        ("stock-ppo", "rewards"),
        ("stock-sac", "rewards"),
        ("graph-ppo", "rewards"),
    ],
)
def test_a_shipped_learner_spends_its_budget_on_its_track(name, track):
    found = cfenv.evaluate_learner(name, **BRIEF | {"budgets": 1500})
    assert all(750 < row["rewards"] <= 1500 for row in found.rows)
    assert (found.standings[0].track, len(found.rows)) == (track, 3 if name == "graph-ppo" else 5)


def test_the_command_and_the_example(tmp_path):
    example = ROOT / "examples" / "learner.py"
    assert len(example.read_text("utf-8").splitlines()) < 100
    (tmp_path / "mine.py").write_bytes(example.read_bytes())
    options = "--task lsfd-mr --budget 4000 --seeds 1 --drops 10 --out out --name mine".split()  # noqa: SIM905
    done = run(*CFENV, "evaluate-learner", "mine:learner", *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (row,) = cfenv.Learning(map(load_result, (tmp_path / "out").glob("*.json"))).rows
    assert (row["learner"], row["track"], row["score"] > 50) == ("mine", "rewards", True)


@pytest.mark.parametrize(
    ("agent", "task"), [("stock-ppo", "max-min"), ("stock-sac", "local"), ("backprop", "local")]
)
def test_they_are_agents_of_cfenv_train_too(agent, task, tmp_path):
    brief = {"rounds": 1, "steps_per_round": 1, "validation_drops": 2, "progress": False}
    weights = train(agent, task, tmp_path, **brief)
    (result,) = cfenv.evaluate(weights, tasks=task, split="validation", drops=2, progress=False)
    percent = 100 * result.tasks[task].mean / np.mean(result.tasks[task].reference)
    assert percent == pytest.approx(
        float((tmp_path / "curve.csv").read_text().split(",")[-1]), abs=0.01
    )


def test_main_has_the_published_scores_of_its_tasks():
    results = {result.policy: result for result in published(MAIN)}
    covered = {task for result in results.values() for task in result.tasks}
    assert covered == load_suite(MAIN).tasks.keys()
    assert len(covered) == 12
    (core,) = (result for result in published("core-v1") if result.policy == "general")
    assert results["general"].tasks["lsfd-mr"] == core.tasks["lsfd-mr"]
    assert results["general"].suite_fingerprint == load_suite(MAIN).fingerprint
