"""What newcomers try first: models that share a name, other libraries' numbers, and notebooks."""

import sys
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from IPython import display
from stable_baselines3 import PPO

import cfenv
from tests.support import ENV, TRAFFIC

UPLINK, FRAMES = "CellFreeUplinkSimple-v0", "CellFreeTrafficSimple-v0"
SMALL = {"small": cfenv.load_task("small")}


def untrained(name=UPLINK, seed=0, kind=PPO, **arguments):
    policy = "MultiInputPolicy" if name in (ENV, TRAFFIC) else "MlpPolicy"
    return kind(policy, gym.make(name, config="small", **arguments), seed=seed)


def test_policies_that_share_a_name_are_told_apart(tmp_path):
    models, files = [untrained(seed=s) for s in (0, 1)], [tmp_path / s / "model.zip" for s in "01"]
    for model, file in zip(models, files, strict=True):
        file.parent.mkdir()
        model.save(file)
    results = cfenv.evaluate(*models, *files, tasks=SMALL, progress=False)
    assert [result.policy for result in results] == ["PPO-1", "PPO-2", "0/model", "1/model"]
    means = [result.tasks["small"].mean for result in results]
    assert means[:2] == means[2:] != means[:1] * 2
    with pytest.raises(ValueError, match="are the same: give it once"):
        cfenv.evaluate(models[0], models[0], tasks=SMALL)


class SavedWhole(PPO):
    """It saves its policy as SBX does."""

    def _excluded_save_params(self):
        return [name for name in super()._excluded_save_params() if name != "policy"]

    def _get_torch_save_params(self):
        return [], []


def test_a_model_that_saves_its_policy_whole():
    env, model = gym.make(ENV, config="small"), untrained(kind=SavedWhole)
    plain = cfenv.from_simple(lambda seen: model.predict(seen, deterministic=True))
    observation, _ = env.reset(seed=0)
    actions = [cfenv.load_policy(source, env)(observation) for source in (model, plain)]
    assert actions[0].any()
    np.testing.assert_array_equal(*actions)


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        (UPLINK, {}, "reads 12 numbers and gives 8, .* simple form shows 50 and takes 40"),
        (FRAMES, {}, "use the suite 'quick-traffic'"),
        (FRAMES, {"battery_slots": 9}, "use the suite 'quick-traffic'"),
        (TRAFFIC, {"observation": "compact"}, "use the suite 'quick-traffic'"),
    ],
)
def test_a_model_of_another_task_is_told_where_it_belongs(name, arguments, words):
    with pytest.raises(ValueError, match=words):
        cfenv.evaluate(untrained(name, **arguments), tasks="lsfd-mr")


@pytest.mark.parametrize("name", [ENV, UPLINK])
def test_another_librarys_seeds_and_short_floats(name):
    env, envs = gym.make(name, config="small"), gym.make_vec(name, 1, config="small")
    action = torch.full(env.action_space.shape, -0.25, dtype=torch.bfloat16)
    env.reset(seed=3)
    expected = env.step(np.full(action.shape, -0.25))[1]
    env.reset(seed=torch.tensor(3))
    assert env.step(action)[1] == expected
    for seed in (torch.tensor(3), torch.tensor([3])):
        envs.reset(seed=seed)
        assert envs.step(action[None])[1] == [expected]


def test_a_notebook_gets_one_picture_for_each_cell(monkeypatch):
    shell, shown = SimpleNamespace(kernel=True, execution_count=1), []

    def show(image, display_id):
        shown.append(frames := [image])
        return SimpleNamespace(update=frames.append)

    monkeypatch.setattr(sys.modules["IPython"], "get_ipython", lambda: shell)
    monkeypatch.setattr(display, "display", show)
    env = gym.make(ENV, config="small", render_mode="human")
    env.reset(seed=0)
    env.step(env.action_space.sample())
    shell.execution_count = 2
    env.reset()
    assert [[image.data[:4] for image in frames] for frames in shown] == [
        [b"\x89PNG"] * 2,
        [b"\x89PNG"],
    ]
