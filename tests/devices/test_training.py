import gymnasium as gym
import numpy as np
import pytest
import torch
from safetensors.numpy import load_file
from stable_baselines3 import PPO

import cfenv
from cfenv_agents.sb3 import graph_ppo
from cfenv_agents.training import train
from cfenv_agents.training.learner import GradientLearner
from cfenv_agents.training.run import LEARNERS, load_config

pytestmark = pytest.mark.long

SHORT = {"episode_length": 10, "num_aps": 6, "num_ues": 4}
FEW = {"num_envs": 2}
RUNS = [
    ("gnn", "small", {"batch_size": 2}),
    ("gnn", "joint-pilots", {"batch_size": 2}),
    ("general", "lsfd-mr", {"links": 200, "layers": 1}),
    ("general", "fronthaul", {"links": 200, "layers": 1, "mix": "task"}),
    ("general", "joint-pilots", {"links": 200, "layers": 1, "mix": "task"}),
    ("unfolded", "lsfd-mr", {"batch_size": 2}),
    ("model-net", "local", FEW),
    ("model-net", "local-deadlines", FEW),
    ("pilot-net", "pilot-choice", {"trials": 4}),
    ("power-net", "downlink", {"links": 200}),
    ("reinforce", "small", FEW),
    ("reinforce", "deadlines", FEW),
    ("reinforce", "pilot-choice", FEW),
    ("backprop", "small", FEW),
    ("ppo", "small", {"drops": 2}),
    ("ppo-mlp", "small", {}),
    ("stock-ppo", "small", {"rows": 8, "batch_size": 8}),
    ("stock-sac", "small", {"rows": 10, "batch_size": 10}),
    ("sac", "small", {"random_steps": 1, "batch_size": 4}),
    ("scheduler", "deadlines", {"num_envs": 4, "rollout_slots": 4, "batch_size": 8}),
]


def learner_on(device, agent, name, changes):
    kind, task = LEARNERS[agent], cfenv.load_task(name)
    task = task.replace(**SHORT) if task.episode_length > 1 else task
    brief = {"device": str(device), "steps_per_round": 6, **changes}
    torch.manual_seed(0)
    return kind(kind.training_task(task), load_config(kind.config_type, agent, [], brief))


def test_every_agent_is_tried():
    assert {agent for agent, _, _ in RUNS} == set(LEARNERS)


@pytest.mark.filterwarnings("ignore:.*run PPO on the GPU", "ignore:.*to a meta param")
@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run[0]}-{run[1]}")
def test_an_agent_learns_on_a_device(run, device, assert_same, monkeypatch):
    if device.type == "meta":  # It has no fused optimisers, as GPUs do.
        adam = torch.optim.Adam
        monkeypatch.setattr("torch.optim.Adam", lambda *a, fused=False, **k: adam(*a, **k))
    learner = learner_on(device, *run)
    if isinstance(learner, GradientLearner):
        ours, theirs = (
            next(each.losses(0, np.random.default_rng(0)))
            for each in (learner, learner_on("cpu", *run))
        )
        assert_same(ours, theirs, rtol=1e-2)
    elif run[0] == "ppo-mlp":
        learner.algorithm.n_steps = learner.algorithm.rollout_buffer.buffer_size = 4
    assert learner.train_round(0) > 0
    assert {each.device for each in learner.model.parameters()} == {device}


def test_a_saved_graph_policy_plays_on_a_device(tmp_path, device, assert_same):
    env = gym.make("CellFreeUplink-v0", config="small")
    (model := graph_ppo(env, drops=2, seed=0)).save(tmp_path / "model")
    loaded = PPO.load(tmp_path / "model", device="cpu").policy.to(device)
    observation = env.reset(seed=0)[0]
    ours, theirs = (p(p.obs_to_tensor(observation)[0], True)[0] for p in (loaded, model.policy))
    assert_same(ours, theirs, rtol=1e-3)


def test_a_run_resumes_on_another_device(tmp_path):
    brief = {"rounds": 1, "steps_per_round": 1, "validation_drops": 2, "progress": False}
    weights = load_file(train("gnn", "small", tmp_path, **brief))
    resumed = load_file(train("gnn", "small", tmp_path, device="cpu:0", **brief))
    np.testing.assert_equal(resumed, weights)
    with pytest.raises(ValueError, match="device is 'gpu'"):
        train("gnn", "small", tmp_path, device="gpu", **brief)
