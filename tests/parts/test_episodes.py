"""Networks that change, what is shown of them, and objectives that see the decision."""

import runpy
from dataclasses import dataclass, replace

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import cfenv
from cfenv import benchmark, differentiable
from cfenv.benchmark.rollouts import replay
from cfenv_baselines import gradient_ascent, iwmmse, joint_ascent, power_control
from examples.parts import bits_per_joule, fatigue, moving_users
from tests.support import ENV, RECEIVERS, ROOT, TRAFFIC, assert_same


@dataclass(frozen=True)
class NoisyGains(cfenv.Knowledge):
    name = "noisy-gains"
    decibels: float

    def show(self, task, network, rng):
        factors = 10 ** (self.decibels * rng.standard_normal(network.gains.shape) / 10)
        return network.replace(correlation=network.correlation * factors[..., None, None])


class Flat(cfenv.Knowledge):
    """It shows the same network, whatever the truth."""

    name = "flat"

    def show(self, task, network, rng):
        return network.replace(correlation=np.ones_like(network.correlation) + np.eye(4))


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_a_replaced_network_is_shown_and_played(receiver):
    env = gym.make(ENV, config=moving_users.TASK, receiver=receiver, samples=8)
    observation, _ = env.reset(seed=0)
    for _ in range(3):
        network, seen = (
            env.unwrapped.problem.network,
            cfenv.problem_from_observation(observation, env),
        )
        assert_allclose(seen.network.gains, network.gains, 1e-5)
        own = env.unwrapped.problem if receiver == "lsfd-lmmse" else seen
        observation, reward, *_ = env.step(np.zeros(16))
        assert reward == pytest.approx(own.objective(network.no_precoding()), 1e-4)
        moved = env.unwrapped.problem.network.ue_positions - network.ue_positions
        assert_allclose(np.linalg.norm((moved + 500) % 1000 - 500, axis=1), 20)


def test_a_drop_with_moving_users_scores_alike_each_time():
    drop = benchmark.Drop(moving_users.TASK, "quick", 0, 1)
    assert len({replay(drop).score for _ in range(3)}) == 1


def test_a_channel_at_new_positions():
    scenario = cfenv.Scenario(shadowing_db=0)
    first = scenario.draw(0)
    positions = np.vstack([first.ap_positions, first.ue_positions])
    assert (scenario.draw(0, positions=positions).correlation == first.correlation).all()
    positions[20] = positions[0] + (30, 40)
    moved = scenario.draw(0, positions=positions)
    expected = -34.53 - 38 * np.log10(np.hypot(50, 11)) - (scenario.noise_dbm - 30)
    assert 10 * np.log10(moved.gains[0, 0]) == pytest.approx(expected)
    with pytest.raises(ValueError, match="has its own positions"):
        cfenv.load_task("city").draw(0, positions=positions)


def test_a_networks_arrays_can_be_written_only_in_reset():
    class Muting(cfenv.Still):
        name = "muting"

        def reset(self, episodes, rows, generators):
            episodes.networks.weights[rows, 1:] = 0

        def advance(self, episodes, rows, *_):
            if episodes.steps[0] == 2:
                episodes.networks.correlation[rows] *= 2

    env = gym.make(ENV, config="small", dynamics=Muting, episode_length=3, receiver="centralized")
    assert not env.reset(seed=0)[0]["weights"][1:].any()
    assert env.unwrapped.problem.network.weights.tolist() == [1, 0, 0, 0]
    env.step(np.zeros(16))
    with pytest.raises(ValueError, match=r"assign a new one to episodes.networks\[row\]"):
        env.step(np.zeros(16))


def test_an_entry_may_not_take_anothers_key():
    class Noisy(cfenv.Still):
        name, entries = "noisy", (cfenv.ObservationEntry("gain", "MK", lambda view: 0),)

    with pytest.raises(ValueError, match="two entries 'gain'"):
        gym.make(ENV, dynamics=Noisy)


@pytest.mark.parametrize("dynamics", ["still", "moving-users"])
def test_knowledge_changes_every_observation_and_no_reward(dynamics):
    fields = {"config": "small", "episode_length": 3, "dynamics": dynamics}
    exact, noisy = (gym.make(ENV, **fields, knowledge=each) for each in ("exact", NoisyGains(3)))
    truth, shown = (env.reset(seed=0)[0] for env in (exact, noisy))
    for _ in range(3):
        assert 2 < 20 * np.std(shown["gain"] - truth["gain"]) < 4
        (truth, paid, *_), (shown, also_paid, *_) = (
            env.step(np.zeros(16)) for env in (exact, noisy)
        )
        assert paid == also_paid


def test_no_form_shows_the_truth_behind_the_knowledge():
    network = cfenv.load_task("small").draw(0)
    others = network, network.replace(correlation=cfenv.load_task("small").draw(1).correlation)
    options = {"config": "small", "knowledge": Flat}
    for name, more in (
        (ENV, {}),
        (ENV, {"observation": "compact"}),
        ("CellFreeUplinkSimple-v0", {}),
    ):
        env = gym.make(name, **options, **more)
        assert_same(*(env.reset(seed=0, options={"network": each})[0] for each in others))
    env, sent = gym.make(TRAFFIC, **options, action="priorities", first_arrival_slots=1), []
    for each in others:
        env.reset(seed=0, options={"network": each})
        sent.append(env.step(np.zeros(8))[-1]["precoders"])
    assert_allclose(*sent)


def test_the_reference_knows_everything(tmp_path):
    tasks = {
        n: cfenv.load_task("small", knowledge=k)
        for n, k in (("exact", "exact"), ("noisy", NoisyGains(10)))
    }
    (result,) = cfenv.evaluate(
        "iwmmse", tasks=tasks, progress=False, out=tmp_path, keep_actions=True
    )
    assert result.tasks["noisy"].reference == result.tasks["exact"].reference
    assert result.tasks["noisy"].mean < 0.99 * result.tasks["exact"].mean
    assert benchmark.verify(*tmp_path.glob("*.json"), tasks) == []


def test_bits_per_joule_by_hand_in_the_environment_and_in_torch():
    env = gym.make(ENV, config=bits_per_joule.TASK)
    env.reset(seed=0)
    problem, serving = (
        env.unwrapped.problem,
        np.eye(8, 4, dtype=bool) | (np.arange(8) == 0)[:, None],
    )
    action = env.unwrapped.encode(problem.network.no_precoding() / 2, serving=serving)
    _, reward, _, _, info = env.step(action)
    megabits = 20 * info["spectral_efficiency"].sum()
    watts = 4 * (0.1 + 0.05 / 0.4) + 4 * (0.825 + 0.4) + 7 * 1.61 + 5 + 0.8e-3 * megabits
    assert reward == pytest.approx(megabits / watts)

    numbers = torch.tensor(action[None], dtype=torch.float64, requires_grad=True)
    (in_torch := differentiable.reward([problem], numbers)).backward()
    assert in_torch.item() == pytest.approx(reward)
    nudge = 1e-6 * (np.arange(len(action)) == 0)
    up, down = (env.unwrapped.score(action + sign * nudge) for sign in (1, -1))
    assert numbers.grad[0, 0].item() == pytest.approx((up - down) / 2e-6, 1e-4)


def test_solvers_follow_an_objective_of_the_decision_or_refuse():
    class Thrift(cfenv.DecisionObjective):
        name = "thrift"

        def reward(self, efficiency, decision, network):
            spent = (abs(decision.precoders) ** 2 + abs(decision.pilot_precoders) ** 2).sum()
            return (network.weights * efficiency).sum() - 3 * spent

    env = gym.make(ENV, config="small", objective=Thrift, joint_pilots=True)
    env.reset(seed=0)
    problem, values = env.unwrapped.problem, []
    for found in (power_control(problem), gradient_ascent(problem), joint_ascent(problem, 0, 1)):
        values.append(
            env.unwrapped.score(env.unwrapped.encode(found.precoders, found.pilot_precoders))
        )
        assert found.objective == pytest.approx(values[-1], 1e-4)
    assert (
        problem.objective(iwmmse(replace(problem, goal=cfenv.objectives.WeightedSum())).precoders)
        < values[0]
        < values[1]
        < values[2]
    )
    for refused in (lambda: iwmmse(problem), lambda: cfenv.load_policy("iwmmse", env)):
        with pytest.raises(cfenv.UnsupportedTask, match="depends on the decision"):
            refused()


@pytest.mark.parametrize("dynamics", [fatigue.Fatigue, "traffic"])
def test_torch_refuses_dynamics_that_pay_something_else(dynamics):
    envs = gym.make_vec(ENV, 2, config="small", dynamics=dynamics)
    envs.reset(seed=0)
    with pytest.raises(cfenv.UnsupportedTask, match="whose reward is not the objective"):
        differentiable.reward(envs.problems, torch.zeros(2, 16))


@pytest.mark.long
@pytest.mark.parametrize(
    ("example", "low", "high"),
    [("bits_per_joule", 150, 250), ("moving_users", 93, 99), ("quantised", 80, 95)],
)
def test_an_example_is_scored_and_verified(example, low, high, tmp_path, monkeypatch, few_drops):
    evaluate, calls = cfenv.evaluate, []

    def keeping(*policies, tasks):
        calls.append(tasks)
        return evaluate(*policies, tasks=tasks, out=tmp_path, keep_actions=True, progress=False)

    monkeypatch.setattr(cfenv, "evaluate", keeping, raising=False)
    runpy.run_path(str(ROOT / "examples" / "parts" / f"{example}.py"), run_name="__main__")
    paths = sorted(tmp_path.glob("*.json"), key=lambda path: "no-precoding" in path.name)
    assert [benchmark.verify(path, *calls) for path in paths] == [[], []]
    for scores in benchmark.load_result(paths[0]).tasks.values():
        assert low < benchmark.summarize(scores).percent.value < high
