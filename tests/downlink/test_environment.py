"""CellFreeDownlink-v0, and the rest of the package on it."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose
from stable_baselines3 import PPO

import cfenv
from cfenv import benchmark
from cfenv.downlink import DownlinkTask
from examples.parts.bits_per_joule import BitsPerJoule
from tests.support import CFENV, DATA, ROOT, run

DOWNLINK = "CellFreeDownlink-v0"
SMALL = {"num_aps": 5, "num_ues": 6, "area_side": 300}


def test_the_first_call():
    env = gym.make(DOWNLINK, config="downlink", ap_power=0.5, render_mode="rgb_array")
    check_env(env.unwrapped)
    _, info = env.reset(seed=0)
    assert info["powers"].shape == (20, 10)
    assert_allclose(env.step(np.zeros(200))[-1]["powers"], 0.05)
    assert_allclose(env.step(np.ones(200))[-1]["powers"].sum(1), 0.5)
    assert env.step(-np.ones(200))[1] == 0
    assert env.render().shape == (560, 960, 3)


@pytest.mark.parametrize("clusters", ["all", "user-centric"])
def test_any_feasible_powers_are_an_action(clusters):
    env = gym.make(DOWNLINK, clusters=clusters, **SMALL).unwrapped
    env.reset(seed=0)
    served = env.problem.default() > 0
    powers = np.random.default_rng(0).random((5, 6)) * served / 30
    powers[0] = 0.2 * (np.arange(6) == served[0].argmax())
    assert_allclose(env.step(env.encode(powers=powers))[-1]["powers"], powers, atol=1e-7)
    wrong = {"at least 0": -powers, "scale them to ap_power": 2 * powers, "shape": powers.T}
    if not served.all():
        wrong["does not serve"] = ~served / 100
    for words, each in wrong.items():
        with pytest.raises(ValueError, match=words):
            env.encode(powers=each)


def test_ranked_numbers_go_to_each_aps_strongest_ues():
    env = gym.make(DOWNLINK, action="ranked", **SMALL).unwrapped
    env.reset(seed=0)
    second = env.problem.network.gains.argsort(1)[:, -2]
    powers = env.step(np.tile([-1, 1, -1, -1], 5))[-1]["powers"]
    assert_allclose(powers, 0.2 * np.eye(6)[second])
    centred = cfenv.RelativeReward(env)
    centred.reset(seed=0)
    assert centred.step(np.zeros(20))[1] == pytest.approx(0)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ue_antennas": 2}, "one antenna"),
        ({"config": "small"}, "one antenna"),
        ({"config": "centralized", "ue_antennas": 1}, "downlink-mr"),
        ({"dynamics": "traffic"}, "does not go with"),
        ({"knowledge": "local"}, "one controller"),
        ({"joint_pilots": True}, "one controller"),
        ({"decisions": ("powers", "pilots")}, "one controller"),
        ({"decisions": ("precoders",)}, "takes 'powers'"),
        ({"objective": BitsPerJoule()}, "objective of the SEs"),
        ({"fronthaul_bits": 8}, "the downlink does not support"),
        ({"ap_power": 0}, "ap_power"),
        ({"action": "ranked", "num_ues": 4}, "over 4 UEs"),
    ],
)
def test_what_does_not_fit_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        gym.make(DOWNLINK, **changes)


def test_the_uplink_and_the_downlink_refuse_each_others_things():
    for changes in ({"ap_power": 1}, {"decisions": ("powers",)}):
        with pytest.raises(ValueError, match=next(iter(changes))):
            gym.make("CellFreeUplink-v0", **changes)
    for name in ("iwmmse", "general", "gnn", "eigenbeam", "colouring", "power-control"):
        with pytest.raises(cfenv.UnsupportedTask):
            cfenv.load_policy(name, gym.make(DOWNLINK))
    for name in ("fractional", "equal-split", "power-net"):
        with pytest.raises(cfenv.UnsupportedTask):
            cfenv.load_policy(name, gym.make("CellFreeUplink-v0"))
    with pytest.raises(cfenv.UnsupportedTask):
        gym.make("CellFreeUplinkSimple-v0", config="downlink")


@pytest.mark.parametrize(
    "changes",
    [
        {"config": "city", "ue_antennas": 1},
        {"config": "lsfd-lmmse", "ue_antennas": 1, "samples": 16, "weight_range": (0, 2)},
        {"knowledge": "sounded", "soundings": 64, "clusters": "user-centric"},
        {"episode_length": 3, "observation": "flat", "backend": "numpy", **SMALL},
    ],
)
def test_the_policies_play_it_with_other_features(changes):
    env = gym.make(DOWNLINK, **changes)
    observation, _ = env.reset(seed=0)
    names = "no-precoding", "fractional", "wmmse", "gradient", "power-net"
    equal, *others = (env.unwrapped.score(cfenv.load_policy(n, env)(observation)) for n in names)
    assert min(others) > equal
    graph = cfenv.graph_from_observation(observation, env)
    assert len(graph.edge_features["ap", "hears", "ue"]) == env.action_space.shape[0]


def test_own_networks_from_the_file_to_the_score(tmp_path):
    case = dict(np.load(DATA / "downlink-clusters.npz"))
    fields = "correlation", "ap_antennas", "pilots", "max_power", "coherence_length", "serving"
    cfenv.save_network(cfenv.Network(**{name: case[name] for name in fields}), tmp_path / "n.npz")
    env = gym.make(DOWNLINK, networks=tmp_path / "n.npz", ap_power=float(case["ap_power"]))
    env.reset(seed=0)
    info = env.step(env.unwrapped.encode(powers=case["powers"]))[-1]
    assert_allclose(info["spectral_efficiency"], case["mr_se"], 1e-5)
    (result,) = cfenv.evaluate("fractional", suite=tmp_path / "n.npz", tasks="downlink")
    assert next(iter(result.tasks.values())).reference_policy == "wmmse"
    command = "solve", "n.npz", "--receiver", "downlink-mr", "--set", "ap_power=0.5"
    assert run(*CFENV, *command, cwd=tmp_path).stderr == ""
    solved = np.load(tmp_path / "n-powers.npz")
    assert solved["powers"].sum(1).max() == pytest.approx(0.5)
    assert solved["spectral_efficiency"].sum() > solved["spectral_efficiency_before"].sum()


def test_scoring_verifying_sweeps_traces_and_data_sets(tmp_path, few_drops):
    task = cfenv.load_task("downlink", ap_power=0.1, **SMALL)
    model = PPO("MlpPolicy", gym.make(DOWNLINK, config=task, action="ranked", observation="flat"))
    options = {"tasks": {"mine": task}, "out": tmp_path / "results", "keep_actions": True}
    assert len(cfenv.evaluate("fractional", model, **options)) == 2
    assert [benchmark.verify(path) for path in options["out"].glob("*.json")] == [[], []]
    swept = cfenv.sweep("wmmse", task=task, over={"ap_power": [1e-4, 1]}, drops=3)
    assert swept.rows[0]["score"] < swept.rows[1]["score"]

    def halving(problem):
        yield problem.default() / 2

    traces = cfenv.convergence("wmmse", "gradient", halving, task=task, drops=2)
    last = {row["solver"]: row["value"] for row in traces.rows}
    assert last["halving"] < last["wmmse"] <= last["gradient"]
    cfenv.datasets.write_dataset(tmp_path / "set", task, drops=3)
    example, env = cfenv.datasets.load_dataset(tmp_path / "set")[2], gym.make(DOWNLINK, config=task)
    env.reset(seed=2)
    assert env.step(example["action"])[1] == pytest.approx(example["score"], 1e-5)


def test_every_field_is_documented():
    text = (ROOT / "docs" / "tasks.md").read_text("utf-8")
    for name in DownlinkTask.model_fields.keys() - cfenv.Task.model_fields.keys():
        assert f"{name}=" in text
