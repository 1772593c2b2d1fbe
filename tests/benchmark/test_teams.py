"""Multi-agent learning from end to end: rows of UEs, `from_agents`, and the local tasks."""

import functools
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

import cfenv
from cfenv.benchmark import summarize, verify
from cfenv.envs.multiagent import parallel_env
from cfenv.envs.sb3 import SimpleVecEnv
from tests.support import ENV, TRAFFIC

ROWS = "CellFreeUeSimple-v0"
SMALL = {"num_aps": 5, "num_ues": 4, "ap_antennas": 1, "ue_antennas": 2}


def small(name, **changes):
    short = {"episode_length": 16} if "deadlines" in name else {}
    return cfenv.load_task(name, **SMALL | short | changes)


def score(policy, task, **options):
    (result,) = cfenv.evaluate(policy, tasks={"task": task}, progress=False, **options)
    assert not result.tasks["task"].failures
    return result.tasks["task"]


class Counting:
    """An agent whose action depends on all that it has seen."""

    def __init__(self, team, name):
        self.size, self.tilt = team.action_space(name).shape[0], int(name[-1]) + 1
        self.reset()

    def reset(self):
        self.total = 0.0

    def __call__(self, own):
        self.total += np.mean(np.concatenate([*own.values()]) if isinstance(own, dict) else own)
        return 0.4 * np.sin(self.tilt * self.total + np.arange(self.size)).astype(np.float32)


@pytest.mark.parametrize("kind", ["full", "flat-compact"])
@pytest.mark.parametrize("name", ["lsfd-mr", "local", "local-deadlines", "joint-pilots"])
def test_agents_earn_what_they_earn_in_the_multi_agent_environment(kind, name):
    task = small(name, observation=kind)
    team, env = parallel_env(task), cfenv.CellFreeUplinkEnv(task)
    policy = cfenv.load_policy(cfenv.from_agents(Counting), env)
    for seed in (0, 1):
        agents = {name: Counting(team, name) for name in team.possible_agents}
        shares, observation = team.reset(seed=seed)[0], env.reset(seed=seed)[0]
        policy.reset()
        while team.agents:
            shares, rewards, *_ = team.step({a: agents[a](shares[a]) for a in agents})
            observation, reward, *_ = env.step(policy(observation))
            assert reward == pytest.approx(rewards["ue_0"], rel=1e-6)


@pytest.mark.parametrize(
    ("make_agent", "message"),
    [
        (lambda team, name: 3, "make_agent gave a int for ue_0"),
        (
            lambda team, name, kept=[]: (
                kept[0] if kept else kept.append(Counting(team, name)) or kept[0]
            ),
            "share what they see",
        ),
    ],
)
def test_bad_agents_are_refused(make_agent, message):
    with pytest.raises(ValueError, match=message):
        score(cfenv.from_agents(make_agent), small("local"))


@pytest.mark.parametrize("policy", ["iwmmse", "gradient", "general", lambda env: lambda o: None])
def test_a_local_task_ranks_no_policy_that_sees_everything(policy):
    with pytest.raises(ValueError, match="from_agents"):
        score(policy, small("local"))


@pytest.mark.parametrize(
    ("task", "policy"), [("local-deadlines", "local-model"), ("sounded", "gradient")]
)
def test_kept_actions_verify(task, policy, tmp_path):
    suite = tmp_path / "own.toml"
    suite.write_text(f'format_version = 1\nsplit = "quick"\n[tasks.{task}]\ndrops = 2\n')
    cfenv.evaluate(policy, suite=suite, out=tmp_path, keep_actions=True, name="mine")
    assert verify(tmp_path / "mine.own.json") == []


def wave(observations):
    return 0.5 * np.sin(observations[..., :3] + observations[..., -3:])


@pytest.mark.parametrize("name", ["local", "local-deadlines", "sounded"])
def test_rows_earn_what_their_agent_earns_when_it_is_scored(name):
    task = small(name)
    rows = gym.make_vec(ROWS, 8, config=task, reward="shared")
    env = cfenv.CellFreeUplinkEnv(rows.task)
    policy = cfenv.load_policy(cfenv.from_simple(wave, by_ue=True), env)
    seen, observation = rows.reset(seed=4)[0], env.reset(seed=5)[0]
    for _ in range(2 * task.episode_length):
        assert seen in rows.observation_space
        seen, rewards, ended, *_ = rows.step(wave(seen))
        observation, reward, is_last, *_ = env.step(policy(observation))
        np.testing.assert_allclose(rewards[4:], reward, rtol=1e-4, atol=1e-5)
        assert (ended == is_last).all()
        if is_last:
            observation = env.reset()[0]


def test_a_row_is_paid_the_difference_that_it_makes():
    def rewards(kind, actions):
        rows = gym.make_vec(ROWS, 4, config=small("local-sum"), reward=kind)
        rows.reset(seed=0)
        return rows.step(actions)[1]

    actions = np.random.default_rng(0).uniform(-0.9, 0.9, (4, 3))
    team = rewards("shared", actions)[0]
    others = [rewards("shared", actions * (np.arange(4) != k)[:, None])[0] for k in range(4)]
    np.testing.assert_allclose(rewards("difference", actions), team - np.array(others), atol=1e-6)
    assert rewards("individual", actions).sum() == pytest.approx(team)


def test_the_zero_row_is_no_precoding_and_minus_one_is_silence():
    rows, env = gym.make_vec(ROWS, 10, config="local-sum", reward="individual"), gym.make(ENV)
    rows.reset(seed=0), env.reset(seed=0)
    plain = env.step(np.zeros(160, np.float32))[4]["spectral_efficiency"]
    np.testing.assert_allclose(rows.step(np.zeros((10, 3)))[1], plain, rtol=1e-5)
    assert abs(rows.step(-np.ones((10, 3)))[1]).max() < 1e-9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_envs": 15}, "multiple of the 10 UEs"),
        ({"num_envs": 10, "reward": "mine"}, "reward"),
        ({"num_envs": 10, "observation": "full"}, "observation"),
        ({"num_envs": 10, "config": "joint-pilots"}, "joint_pilots"),
    ],
)
def test_bad_rows_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gym.make_vec(ROWS, **arguments)


@pytest.mark.long
def test_stock_ppo_learns_on_rows_and_is_scored_with_no_further_code(tmp_path):
    task = cfenv.load_task("local-sum")
    envs = SimpleVecEnv(ROWS, 80, config=task)
    envs = VecNormalize(envs)
    model = PPO(
        "MlpPolicy", envs, n_steps=8, batch_size=320, n_epochs=4, seed=0, learning_rate=2e-3
    )
    model.learn(6000)
    model.save(tmp_path / "rows.zip"), envs.save(tmp_path / "rows.pkl")
    live, saved = (score(each, task) for each in (model, tmp_path / "rows.zip"))
    assert live.runs[0].scores == saved.runs[0].scores
    assert live.runs[0].training.rewards >= 6000
    assert summarize(live).gap_closed.value > 30


def test_a_model_of_rows_plays_traffic_of_another_size():
    envs = SimpleVecEnv(ROWS, 8, config=small("local-deadlines"))
    model = PPO("MlpPolicy", envs, n_steps=20, batch_size=80, n_epochs=1, seed=0).learn(160)
    assert [episode["l"] for episode in model.ep_info_buffer] == [16] * 8
    env = gym.make(TRAFFIC, config="local-deadlines", observation="compact")
    assert cfenv.load_policy(model, env)(env.reset(seed=0)[0]) in env.action_space


class Drifting:
    def __init__(self):
        self.seen = []

    def reset(self):
        self.seen.clear()

    def __call__(self, own):
        self.seen.append(own[0])
        return np.sin(np.sum(self.seen) + np.arange(3))


SEEN = []


def in_a_global(own):
    SEEN.append(own[0])
    return np.sin(np.sum(SEEN) + np.arange(3))


in_a_global.reset = SEEN.clear


def in_a_closure():
    total = 0.0

    def predict(own):
        nonlocal total
        total += own[0]
        return np.sin(total + np.arange(3))

    def reset():
        nonlocal total
        total = 0.0

    predict.reset = reset
    return predict


def in_a_partial():
    predict = functools.partial(Drifting.__call__, memory := Drifting())
    predict.reset = lambda: memory.reset()
    return predict


@pytest.mark.parametrize("predict", [in_a_global, in_a_closure(), in_a_partial()])
def test_each_ue_has_its_own_memory_however_a_function_keeps_it(predict):
    task = small("local-sum", episode_length=2)
    found, expected = (score(cfenv.from_simple(p, by_ue=True), task) for p in (predict, Drifting()))
    np.testing.assert_allclose(found.runs[0].scores, expected.runs[0].scores, rtol=1e-4)


class Normaliser:
    """A running mean of the gains, which has already seen `count` observations."""

    def __init__(self, count):
        self.count, self.mean = count, 0.0

    def __call__(self, own):
        self.count += 1
        self.mean += (own["gain"].mean() - self.mean) / self.count
        return np.tanh(own["gain"][:4] - self.mean)


@pytest.mark.parametrize("count", [0, 100, 100_000])
@pytest.mark.parametrize("name", ["local", "local-deadlines"])
def test_agents_that_share_a_running_normaliser_are_not_ranked_as_local(name, count):
    shared = Normaliser(count)
    with pytest.raises(ValueError, match="move when only other UEs' links do"):
        score(cfenv.from_agents(lambda *_: lambda own: shared(own)), small(name))


@pytest.mark.filterwarnings("ignore:.*played one drop differently")
def test_agents_with_their_own_normalisers_or_with_noise_are_local():
    own, rng = {f"ue_{k}": Normaliser(0) for k in range(4)}, np.random.default_rng(0)
    for make_agent in (lambda _, name: own[name], lambda *_: lambda _: rng.uniform(-1, 1, 4)):
        assert score(cfenv.from_agents(make_agent), small("local")).mean > 0


@pytest.mark.parametrize("name", ["local", "local-deadlines"])
def test_a_ue_sees_nothing_of_the_others_links_but_what_the_model_says(name):
    team, network = parallel_env(small(name, observation="compact")), small(name).draw(0)
    others = network.correlation * np.array([1, 0.01, 10, 100])[:, None, None]
    first, second = (
        team.reset(seed=0, options={"network": each})[0]["ue_0"]
        for each in (network, network.replace(correlation=others))
    )
    assert {key for key in first if not np.allclose(first[key], second[key])} <= {"solo_rate"}


def test_rows_take_what_gymnasiums_vector_environments_take():
    task, actions = small("local"), np.full((8, 3), -0.2)
    same = gym.make_vec(ROWS, 8, config=task, render_mode=None)
    later = gym.make_vec(ROWS, 8, config=task, autoreset_mode="NextStep", render_mode="rgb_array")
    np.testing.assert_array_equal(
        same.reset(seed=[5] * 4 + [9] * 4)[0], later.reset(seed=[5, 9])[0]
    )
    shown, rewards, *_, info = same.step(actions)
    final, paid, ended, *_ = later.step(actions)
    np.testing.assert_array_equal([*info["final_obs"]], final)
    assert (ended.all(), (paid == rewards).all(), len(later.render())) == (True, True, 8)
    fresh, paid, ended, *_ = later.step(actions)
    np.testing.assert_array_equal(fresh, shown)
    assert not np.any([paid, ended])


@pytest.mark.parametrize("env_id", [ROWS, "CellFreeUplinkSimple-v0"])
def test_sb3_evaluates_the_true_rewards_under_a_normaliser(env_id):
    short = {} if env_id == ROWS else {"drops_per_episode": 3}
    plain, scaled = (SimpleVecEnv(env_id, 4, config=small("lsfd-mr"), **short) for _ in range(2))
    model = SimpleNamespace(
        predict=lambda seen, **_: (np.full((4, *plain.action_space.shape), -0.3), None)
    )
    plain.seed(0), scaled.seed(0)
    assert evaluate_policy(model, VecNormalize(scaled), 8) == evaluate_policy(model, plain, 8)
