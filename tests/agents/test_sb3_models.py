"""Users' Stable-Baselines3 models, saved and live, against their own `predict`."""

import pickle
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from numpy.testing import assert_allclose
from sb3_contrib import ARS, TQC, TRPO, CrossQ, RecurrentPPO
from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import cfenv
from cfenv.simple.uplink import SimpleUplink
from tests.support import ENV, python, run

ON_POLICY = {"n_steps": 16, "batch_size": 16}
OFF_POLICY = {"buffer_size": 100, "learning_starts": 28, "batch_size": 8}
OPTIONS = {
    **dict.fromkeys([PPO, TRPO, RecurrentPPO], ON_POLICY),
    **dict.fromkeys([SAC, TD3, DDPG, TQC, CrossQ], OFF_POLICY),
    A2C: {},
    ARS: {"n_delta": 2, "zero_policy": False},
}


def small(observation="flat"):
    return gym.make(ENV, config="small", observation=observation)


def vectorised(observation="flat", **normalizing):
    envs = DummyVecEnv([lambda: small(observation)])
    return VecNormalize(envs, **normalizing) if normalizing else envs


def trained(algorithm, env, steps=32, seed=0, callback=None, **options):
    policy = "MultiInput" if isinstance(env.observation_space, gym.spaces.Dict) else "Mlp"
    policy += "LstmPolicy" if algorithm is RecurrentPPO else "Policy"
    options |= {**OPTIONS[algorithm], "seed": seed, "device": "cpu"}
    options.setdefault("policy_kwargs", {"net_arch": [16]})
    return algorithm(policy, env, **options).learn(steps, callback)


@pytest.fixture
def few(tmp_path):
    (tmp_path / "few.toml").write_text("split = 'quick'\n[tasks.small]\ndrops = 4\n")
    return tmp_path / "few.toml"


@pytest.fixture
def score(few):
    def of(policy, **options):
        (result,) = cfenv.evaluate(policy, suite=few, progress=False, **options)
        return result.tasks["small"].runs[0].scores

    return of


@pytest.fixture
def predicted(few):
    def by(model, observation="flat"):
        part, statistics = (
            cfenv.benchmark.load_suite(few).tasks["small"],
            model.get_vec_normalize_env(),
        )
        scores = []
        for drop in map(part.drop, range(part.drops)):
            seen = drop.observation(observation)
            seen = statistics.normalize_obs(seen) if statistics else seen
            scores.append(drop.score(model.predict(seen, deterministic=True)[0])[0])
        return pytest.approx(scores, abs=2e-6)

    return by


@pytest.fixture
def others_statistics(tmp_path):
    envs = vectorised(norm_obs=True)
    trained(A2C, envs, 30, seed=99)
    envs.save(tmp_path / "vecnormalize.pkl")


@pytest.mark.parametrize("algorithm", OPTIONS)
def test_a_plain_model(tmp_path, score, predicted, others_statistics, algorithm):
    model = trained(algorithm, small())
    model.save(tmp_path / "model")
    assert score(tmp_path / "model.zip") == score(model) == predicted(model)
    (tmp_path / "vecnormalize.pkl").unlink()
    assert score(tmp_path / "model.zip") == predicted(model)


@pytest.mark.parametrize("algorithm", OPTIONS)
def test_a_model_under_vec_normalize(tmp_path, score, predicted, algorithm):
    model = trained(algorithm, vectorised(norm_obs=True))
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="statistics are missing"):
        score(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="statistics are missing"):
        score(algorithm.load(tmp_path / "model.zip", device="cpu"))
    model.get_env().save(tmp_path / "vecnormalize.pkl")
    assert score(tmp_path / "model.zip") == score(model) == predicted(model)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize(
    ("observation", "normalizing"),
    [
        ("full", {}),
        ("compact", {"clip_obs": 1.5}),
        ("compact", {"norm_obs_keys": ["gain"]}),
        ("flat-compact", {"norm_obs": False}),
    ],
    ids=str,
)
def test_other_observations(tmp_path, score, predicted, algorithm, observation, normalizing):
    model = trained(algorithm, vectorised(observation, **normalizing), use_sde=True)
    model.save(tmp_path / "model")
    if normalizing and normalizing.get("norm_obs", True):
        model.get_env().save(tmp_path / "vecnormalize.pkl")
    assert score(tmp_path / "model.zip") == predicted(model, observation)


@pytest.mark.parametrize("algorithm", [A2C, SAC])
def test_another_runs_statistics_are_refused(tmp_path, score, others_statistics, algorithm):
    trained(algorithm, vectorised(norm_obs=True), 30).save(tmp_path / "model")
    with pytest.raises(ValueError, match="by another run"):
        score(tmp_path / "model.zip")


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_statistics_saved_by_callbacks_and_by_rl_zoo(tmp_path, score, algorithm):
    envs = vectorised(norm_obs=True)
    trained(algorithm, envs, callback=CheckpointCallback(20, tmp_path, save_vecnormalize=True))
    expected = score(tmp_path / "rl_model_20_steps.zip")
    best = (tmp_path / "rl_model_20_steps.zip").rename(tmp_path / "best_model.zip")
    beside = (tmp_path / "rl_model_vecnormalize_20_steps.pkl").rename(tmp_path / "vecnormalize.pkl")
    assert score(best) == expected

    (tmp_path / ENV).mkdir()
    (tmp_path / ENV / "config.yml").touch()
    beside.rename(tmp_path / ENV / "vecnormalize.pkl")
    assert score(best) == expected

    shutil.rmtree(tmp_path / ENV)
    envs.save(beside)
    with pytest.warns(UserWarning, match="not saved together"):
        assert score(best) != expected


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (wrappers.NormalizeObservation, "NormalizeObservation"),
        (lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)), "RescaleAction"),
        (lambda env: wrappers.FrameStackObservation(env, 3), "3 stacked observations"),
        (lambda env: VecFrameStack(DummyVecEnv([lambda: env]), 4), "4 stacked observations"),
        (lambda env: wrappers.TransformObservation(env, lambda x: x / 2, None), "had changed"),
    ],
)
def test_a_model_under_a_wrapper_is_refused_with_the_cause(tmp_path, score, wrap, cause):
    model = trained(A2C, wrap(small()), 5)
    model.save(tmp_path / "model")
    for policy in (model, tmp_path / "model.zip"):
        with pytest.raises(ValueError, match=f"{cause}.*submit a function"):
            score(policy)


def test_a_live_model_with_a_log_is_scored_and_trains_on_undisturbed(tmp_path, score, predicted):
    def weights_after(pause):
        model = trained(PPO, small(), tensorboard_log=str(tmp_path / "log"))
        pause(model)
        return model.learn(16, reset_num_timesteps=False).policy.parameters_to_vector()

    def scoring(model):
        def closure(env):
            return lambda seen: model.predict(seen, deterministic=True)

        closure.observation = "flat"
        assert score(closure, out=tmp_path / "closure") == predicted(model)
        assert score(model, out=tmp_path / "live", workers=2) == predicted(model)
        with pytest.raises(ValueError, match="give an SB3 model itself"):
            score(closure, workers=2)

    assert_allclose(weights_after(scoring), weights_after(lambda model: None), rtol=0, atol=0)


@pytest.mark.long
def test_the_command_finds_an_extractor_in_the_working_directory(tmp_path, few):
    (tmp_path / "extractor.py").write_text(
        "from stable_baselines3.common.torch_layers import FlattenExtractor\n"
        "class Mine(FlattenExtractor): ...\n"
    )
    code = f"""
import cfenv, extractor, gymnasium as gym, stable_baselines3 as sb3
env = gym.make({ENV!r}, config="small", observation="flat")
sb3.A2C("MlpPolicy", env, policy_kwargs=dict(features_extractor_class=extractor.Mine)).save("model")
"""
    python(code, cwd=tmp_path)
    script = Path(sys.executable).with_name("cfenv")
    done = run(script, "evaluate", "model.zip", "--suite", few, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize("antennas", [1, 2])
def test_the_statistics_of_a_simple_model_with_few_antennas(tmp_path, algorithm, antennas):
    task = cfenv.load_task("small", ue_antennas=antennas)
    envs = VecNormalize(DummyVecEnv([lambda: gym.make("CellFreeUplinkSimple-v0", config=task)]))
    envs.obs_rms.count = 1e-12  # As after a long training, the shares now scale to a sum of 0.
    model, env = trained(algorithm, envs), gym.make(ENV, config=task)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="statistics are missing"):
        cfenv.load_policy(tmp_path / "model.zip", env)
    by_hand = cfenv.from_simple(lambda o: model.predict(envs.normalize_obs(o), deterministic=True))
    observation, _ = env.reset(seed=0)
    for name in ("vecnormalize.pkl", "model.pkl"):
        envs.save(tmp_path / name)
        saved = cfenv.load_policy(tmp_path / "model.zip", env)
        assert_allclose(saved(observation), by_hand(env)(observation), atol=1e-6)


def test_no_pickle_is_opened_for_a_model_without_a_normaliser(tmp_path, score, others_statistics):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    trained(PPO, small()).save(tmp_path / "model")
    plain = score(tmp_path / "model.zip")
    for contents in (pickle.dumps(Trap()), (tmp_path / "vecnormalize.pkl").read_bytes()):
        (tmp_path / "model.pkl").write_bytes(contents)
        assert score(tmp_path / "model.zip") == plain
    assert not (tmp_path / "ran").exists()


def test_a_recurrent_model_of_the_simple_uplink_is_scored_with_a_settled_memory(score, few):
    simple = gym.make("CellFreeUplinkSimple-v0", config="small")
    model = trained(RecurrentPPO, simple, policy_kwargs={"net_arch": [], "lstm_hidden_size": 8})
    model.policy.action_net.weight.data *= 100
    part = cfenv.benchmark.load_suite(few).tasks["small"]
    form = SimpleUplink(part.task)

    def scores_after(earlier):
        memory = None
        for seed in earlier:
            _, memory = model.predict(simple.reset(seed=seed)[0], memory, deterministic=True)
        drops = [part.drop(index) for index in range(4)]
        views = [form.read(drop.observation()) for drop in drops]
        actions = [
            v.action(model.predict(v.observation, memory, deterministic=True)[0]) for v in views
        ]
        return [drop.score(action)[0] for drop, action in zip(drops, actions, strict=True)]

    assert score(model) == pytest.approx(scores_after(range(64)), abs=1e-4)
    assert score(model) != pytest.approx(scores_after([]), abs=1e-2)


def test_a_live_model_is_not_scored_in_silence_on_its_training_networks(tmp_path):
    cfenv.save_network(cfenv.load_task("small").draw(0), tmp_path / "0.npz")
    model = trained(A2C, gym.make(ENV, networks=tmp_path), 5)
    with pytest.warns(UserWarning, match="trained on 1 of the 1 networks"):
        cfenv.evaluate(model, suite=tmp_path, progress=False)
