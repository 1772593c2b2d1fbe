"""Parts like those in examples/parts play and are scored without an edit to cfenv."""

import json
import os
import pickle
import sys
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import SyncVectorEnv
from numpy.testing import assert_allclose

import cfenv
from cfenv import benchmark, differentiable
from cfenv.envs.multiagent import parallel_env
from cfenv.leaderboard import write_leaderboard
from cfenv_baselines import gradient_ascent, iwmmse
from examples.parts import exponential, fatigue, satisfaction, strongest_ap
from tests.support import (
    CFENV,
    ENV,
    ROOT,
    assert_same,
    python,
    run,
    some_network,
    some_precoders,
    with_the_steps_info,
)

OUTSIDE = {
    "receiver": {"receiver": strongest_ap.StrongestAp.name},
    "channel": {"fading": exponential.Exponential.name},
    "objective": {"objective": satisfaction.Satisfaction.name},
    "dynamics": {"dynamics": fatigue.Fatigue.name, "episode_length": 3},
}
each_part = pytest.mark.parametrize("fields", OUTSIDE.values(), ids=OUTSIDE)


def small(**fields):
    return cfenv.load_task("small", **fields)


def evaluate(*policies, task, **options):
    return cfenv.evaluate(*policies, tasks={"mine": task}, progress=False, **options)


def test_the_examples_are_short():
    assert max(len(f.read_text().splitlines()) for f in ROOT.glob("examples/parts/*.py")) <= 60


@each_part
def test_a_part_plays_in_every_environment(fields):
    task = small(**fields)
    check_env(gym.make(ENV, config=task).unwrapped, skip_render_check=True)
    ours = gym.make_vec(ENV, 3, config=task)
    theirs = SyncVectorEnv([lambda: gym.make(ENV, config=task)] * 3, autoreset_mode="SameStep")
    assert_same(ours.reset(seed=0), theirs.reset(seed=0))
    for _ in range(4):
        actions = ours.action_space.sample()
        assert_same(ours.step(actions), with_the_steps_info(theirs.step(actions)))
    team, single = parallel_env(task), gym.make(ENV, config=task)
    team.reset(seed=0), single.reset(seed=0)
    rewards = team.step(dict.fromkeys(team.agents, np.zeros(4)))[1]
    assert rewards["ue_0"] == pickle.loads(pickle.dumps(single)).step(np.zeros(16))[1] > 0


@each_part
def test_a_part_is_scored_verified_and_ranked_and_shipped_weights_refuse_it(fields, tmp_path):
    task = small(**fields)
    result, learned = evaluate("eigenbeam", "gnn", task=task, out=tmp_path, keep_actions=True)
    (name,) = set(fields.values()) - {3}
    assert name in learned.not_covered["mine"]
    assert list(result.tasks["mine"].parts) == [name]
    assert benchmark.verify(*tmp_path.glob("*.json"), {"mine": task}) == []
    reference = "no-precoding" if "receiver" in fields else "I-WMMSE"
    assert f"% of {reference}" in write_leaderboard(tmp_path)[0].task_table("mine").headings


def test_the_example_receiver_is_the_centralized_one_on_a_single_ap():
    network = some_network(shape=(1, 3, 3, 2))
    theirs, ours = (
        cfenv.make_problem(network, name, seed=0) for name in ("strongest-ap", "centralized")
    )
    precoders = some_precoders(network)
    assert_allclose(theirs.spectral_efficiency(precoders), ours.spectral_efficiency(precoders))


def test_what_a_receiver_lacks_is_refused_by_name():
    env = gym.make(ENV, config="small", receiver=strongest_ap.StrongestAp)
    env.reset(seed=0)
    problem = env.unwrapped.problem
    for attempt, lacking in (
        (lambda: cfenv.load_policy("iwmmse", env), "I-WMMSE's updates"),
        (lambda: iwmmse(problem), "I-WMMSE's updates"),
        (lambda: gradient_ascent(problem), "gradients"),
        (lambda: differentiable.reward([problem], torch.zeros(1, 16)), "the reward in torch"),
        (lambda: cfenv.fronthaul_uplink(cfenv.Scenario(), "strongest-ap", 1), "fronthaul"),
    ):
        with pytest.raises(
            cfenv.UnsupportedTask, match=f"'strongest-ap' does not support {lacking}"
        ):
            attempt()


def test_a_sampled_receiver_gets_samples_with_the_estimates_covariance():
    class Energy(cfenv.Receiver):
        name, knowledge = "energy", "samples"

        def spectral_efficiency(self, network, precoders, estimates):
            return (abs(estimates) ** 2).mean(0).sum((0, 2, 3))

    network = some_network()
    problem = cfenv.make_problem(network, Energy, samples=4000, seed=0)
    for each in (problem, problem.with_pilot_precoders(network.pilot_precoders / 3)):
        expected = cfenv.estimate_covariance(each.network).trace(0, 2, 3).real.sum(0)
        assert_allclose(each.spectral_efficiency(network.no_precoding()), expected, rtol=0.05)


def test_solvers_and_torch_follow_an_objective_that_gives_only_its_value():
    problem = cfenv.make_problem(small().draw(1), objective="satisfaction")
    for_sum = problem.objective(
        iwmmse(replace(problem, goal=cfenv.objectives.WeightedSum())).precoders
    )
    assert gradient_ascent(problem).objective + 1e-4 > iwmmse(problem).objective > for_sum
    actions = [torch.full((1, 16), 0.1, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    differentiable.reward([problem], actions[0]).backward()
    differentiable.compiled_objective(
        [problem], *differentiable.decode([problem], actions[1])
    ).backward()
    assert_allclose(actions[0].grad, actions[1].grad, atol=1e-7)


def test_negative_scores_are_kept_and_a_failure_is_no_gain(tmp_path):
    class Shortfall(cfenv.Objective):
        name = "shortfall"

        def value(self, efficiency, weights):
            return efficiency.sum(-1) - 100

    task, options = small(objective=Shortfall), {"out": tmp_path, "keep_actions": True}
    with pytest.warns(UserWarning, match="failed on 50"):
        sound, broken = evaluate("wmmse", lambda env: lambda seen: 1 / 0, task=task, **options)
    scores = sound.tasks["mine"]
    assert max(scores.runs[0].scores) < -50
    assert broken.tasks["mine"].runs[0].scores == scores.no_precoding
    assert benchmark.summarize(scores).percent is None
    assert [benchmark.verify(path, {"mine": task}) for path in tmp_path.glob("*.json")] == [[], []]
    assert next(iter(write_leaderboard(tmp_path)[0].summaries["mine"])) == "wmmse"


@pytest.mark.parametrize("receiver", ["lsfd-mr", "centralized"])
def test_the_benchmark_plays_whole_episodes_and_resets_the_policy(receiver):
    class Fading:
        def reset(self):
            self.step = 0

        def __call__(self, observation):
            self.step += 1
            return np.tile(-0.2 * self.step * np.eye(2).ravel(), 4).astype(np.float32)

    task, policy = small(episode_length=3, receiver=receiver), Fading()
    (result,) = evaluate(lambda env: Fading(), task=task)
    env = gym.make(ENV, config=task)
    env.np_random = benchmark.drops.drop_generator("quick", 7)
    observation, _ = env.reset()
    policy.reset()
    expected = np.mean([env.step(policy(observation))[1] for _ in range(3)])
    assert result.tasks["mine"].runs[0].scores[7] == pytest.approx(expected, abs=1e-6)


def test_one_step_weights_still_play_longer_episodes():
    long, short = (evaluate("ppo-mlp", task=small(episode_length=n))[0] for n in (2, 1))
    assert_allclose(*(each.tasks["mine"].runs[0].scores for each in (long, short)), atol=2e-6)


def test_a_notebooks_part_reaches_workers_and_subprocesses():
    # Like a notebook, `python -c` has no file that a new process could import.
    code = f"""
import cfenv, gymnasium as gym, numpy as np
@cfenv.register
class Constant(cfenv.Receiver):
    name = "constant"
    def spectral_efficiency(self, network, precoders, estimates):
        return np.full(network.num_ues, 2.0)
task = cfenv.load_task("small", receiver="constant")
print(cfenv.evaluate("random", tasks=dict(mine=task), workers=2)[0].tasks["mine"].runs[0].scores[0])
forms = dict(config=task), dict(config="small", receiver=Constant)
makers = [lambda form=form: gym.make("cfenv:{ENV}", **form) for form in forms]
envs = gym.vector.AsyncVectorEnv(makers, context="spawn")
envs.reset(); print(*envs.step(envs.action_space.sample())[1]); envs.close()
"""
    assert python(code).split() == ["8.0"] * 3


def test_an_entry_point(tmp_path):
    package = tmp_path / "theirs-1.0.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: theirs\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text("[cfenv.objectives]\nbest = theirs:Best\n")
    (tmp_path / "theirs.py").write_text(
        "import cfenv\nclass Best(cfenv.Objective):\n    value = lambda _, se, mu: se.max(-1)\n"
    )
    (tmp_path / "task.toml").write_text("objective = 'best'\nnum_aps = 4\nnum_ues = 2\n")
    command = (*CFENV, "evaluate", "wmmse", "--task", "task.toml", "--out", "out")
    done = run(*command, cwd=tmp_path, env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)})
    assert done.returncode == 0, done.stderr
    stored = json.loads(next(tmp_path.glob("out/*.json")).read_text())["tasks"]["task.toml"]
    assert (stored["score_name"], stored["parts"]) == ("best", {"best": "theirs.Best, version 1"})


def test_a_new_version_of_a_part_changes_the_suite(monkeypatch):
    def fingerprint():
        return benchmark.suite.suite_of_tasks({"mine": small(objective="satisfaction")}).fingerprint

    before = fingerprint()
    monkeypatch.setattr(satisfaction.Satisfaction, "version", 2)
    assert fingerprint() != before


@pytest.mark.parametrize(
    ("field", "base", "members", "message"),
    [
        ("objective", cfenv.Objective, {"name": "a"}, "cannot be made.*value"),
        ("objective", cfenv.Objective, {"name": "sum", "value": max}, "belongs to WeightedSum"),
        ("objective", cfenv.Objective, {"name": "b", "value": lambda *_: [np.nan]}, "'b' is nan"),
        ("objective", cfenv.Receiver, {"name": "c"}, "is not a valid objective"),
        ("receiver", cfenv.Receiver, {}, "name is ''"),
        ("receiver", cfenv.Receiver, {"name": "d", "spectral_efficiency": lambda *_: [1]}, "shape"),
        (
            "fading",
            cfenv.ChannelModel,
            {"name": "e", "draw": lambda *_: np.eye(4)},
            "'e' has shape",
        ),
    ],
)
def test_a_faulty_part_is_named(field, base, members, message):
    def play():
        env = gym.make(ENV, config="small", **{field: type("Faulty", (base,), members)})
        env.reset(), env.step(np.zeros(16))

    with pytest.raises(ValueError, match=message):
        play()
