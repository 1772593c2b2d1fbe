"""CellFreePilotsSimple-v0."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import DQN, PPO

import cfenv
from cfenv.envs.sb3 import SimpleVecEnv
from cfenv_baselines import iwmmse

PILOTS = "CellFreePilotsSimple-v0"
TINY = {"num_aps": 6, "num_ues": 6, "num_pilots": 3, "ap_antennas": 2, "area_side": 400}


def quietest(observation):
    return observation[:-1].reshape(-1, 4)[:, 0].argmin()


def test_gymnasium_accepts_it():
    env = gym.make(PILOTS, render_mode="rgb_array")
    assert env.action_space == gym.spaces.Discrete(4)
    check_env(env.unwrapped)
    assert gym.make(PILOTS, num_aps=9, num_ues=7).observation_space == env.observation_space


def test_an_episode_pays_what_its_pilots_add_to_the_reference():
    env = gym.make(PILOTS, **TINY).unwrapped
    observation, _ = env.reset(seed=1)
    problem = env.ordinary.problem
    sent, rewards = iwmmse(problem).precoders, []
    for _ in range(6):
        scores = env.score(np.arange(3))
        assert scores[observation[3:-1:4].argmax()] == 0
        observation, reward, ended, _, info = env.step(scores.argmax())
        assert reward == pytest.approx(scores.max())
        rewards.append((reward, ended))
    assert [ended for _, ended in rewards] == [False] * 5 + [True]
    every = problem.try_pilots(sent, np.array(list(np.ndindex(*[3] * 6))))
    assert np.isclose([problem.value(each) for each in every], info["objective"]).any()
    gain = 100 * (info["objective"] / problem.objective(sent) - 1)
    assert sum(reward for reward, _ in rewards) == pytest.approx(gain, abs=1e-6)
    assert gain > 0


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_form_gives_what_gymnasiums_does(mode):
    native = gym.make_vec(PILOTS, 3, autoreset_mode=mode, **TINY)
    plain = gym.make_vec(PILOTS, 3, "sync", {"autoreset_mode": mode}, **TINY)
    np.testing.assert_array_equal(native.reset(seed=0)[0], plain.reset(seed=0)[0])
    for actions in np.random.default_rng(0).integers(3, size=(15, 3)):
        for ours, theirs in zip(native.step(actions)[:4], plain.step(actions)[:4], strict=True):
            np.testing.assert_allclose(ours, theirs)


@pytest.mark.parametrize("action", [3, -1, 0.5, np.nan, [0, 1]])
def test_what_is_no_pilot_is_refused(action):
    env = gym.make(PILOTS, **TINY).unwrapped
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        env.step(action)


def test_a_task_without_the_choice_is_refused():
    with pytest.raises(cfenv.UnsupportedTask, match="add 'pilots'"):
        gym.make(PILOTS, config="small")


@pytest.mark.parametrize("config", ["pilot-choice", "pilots-and-precoders"])
def test_a_scored_agent_sees_what_it_saw_in_training(config):
    env, shown = gym.make(PILOTS, config=config, **TINY), []
    ordinary = gym.make("CellFreeUplink-v0", config=config, **TINY)
    agent = cfenv.from_simple(lambda seen: shown.append(seen) or quietest(seen), pilots=True)
    action = cfenv.load_policy(agent, ordinary)(ordinary.reset(seed=2)[0])
    observation, _ = env.reset(seed=2)
    for seen in shown[-6:]:
        np.testing.assert_allclose(seen, observation, atol=1e-5)
        observation, _, _, _, info = env.step(quietest(observation))
    assert ordinary.step(action)[1] == pytest.approx(info["objective"], rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("algorithm", [DQN, PPO])
def test_a_stock_model_is_scored_as_it_is_and_from_its_file(algorithm, tmp_path):
    model = algorithm("MlpPolicy", SimpleVecEnv(PILOTS, 2, **TINY), seed=0)
    model.save(tmp_path / "model.zip")
    tasks = {"tiny": cfenv.load_task("pilot-choice", **TINY)}
    agent = cfenv.from_simple(lambda seen: model.predict(seen, deterministic=True)[0], pilots=True)
    results = [
        cfenv.evaluate(each, tasks=tasks)[0] for each in (model, tmp_path / "model.zip", agent)
    ]
    assert len({each.tasks["tiny"].mean for each in results}) == 1
