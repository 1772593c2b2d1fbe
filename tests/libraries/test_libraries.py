"""Other RL libraries take the environments. `make oldest` installs them; elsewhere these skip."""

import importlib.util
import re
import sys

import pytest

from tests.support import ENV, ROOT, TRAFFIC, python, run

EXAMPLES = {
    "single_file_ppo": "torch",
    "with_d3rlpy": "d3rlpy",
    "with_minari": "minari",
    "with_rllib": "ray",
    "with_skrl": "skrl",
    "with_pyg": "torch_geometric",
    "with_rl_zoo": "rl_zoo3",
    "with_tianshou": "tianshou",
    "with_torchrl": "torchrl",
    "with_torchrl_mappo": "torchrl",
}


def require(library):
    if importlib.util.find_spec(library) is None:
        pytest.skip(f"{library} is not installed")


@pytest.mark.parametrize(
    "example", sorted((ROOT / "examples/libraries").glob("*.py")), ids=lambda p: p.stem
)
def test_an_example_learns(example, tmp_path):
    require(EXAMPLES[example.stem])
    done = run(sys.executable, example, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    before, after = map(float, re.findall(r"([\d.]+) bit/s/Hz", done.stdout))
    assert after > 1.03 * before


def test_torchrl_takes_the_ordinary_environments(tmp_path):
    require("torchrl")
    python(
        f"""
import cfenv
from torchrl.envs import GymEnv, check_env_specs, default_info_dict_reader

for name in ({ENV!r}, {TRAFFIC!r}):
    check_env_specs(GymEnv(name))
    env = GymEnv(name, config="small", real_info=True)
    env.auto_register_info_dict()
    assert env.rollout(1)["next", "spectral_efficiency"].sum() >= 0
    pair = GymEnv("cfenv:" + name, num_envs=2, config="small", real_info=True)
    assert pair.rollout(3, break_when_any_done=False).shape == (2, 3)
    pair.close()
""",
        cwd=tmp_path,
    )


def test_minari_records_the_infos(tmp_path, monkeypatch):
    require("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    python(
        f"""
import cfenv, gymnasium as gym, minari

for index, name in enumerate(({ENV!r}, {TRAFFIC!r})):
    env = minari.DataCollector(gym.make(name, config="small"), record_infos=True)
    env.reset(seed=0)
    ended = False
    while not ended:
        *_, ended, _, info = env.step(env.action_space.sample())
    episode = env.create_dataset(f"test/infos-v{{index}}")[0]
    assert (episode.infos["spectral_efficiency"][-1] == info["spectral_efficiency"]).all()
""",
        cwd=tmp_path,
    )


def test_skrl_takes_every_vector_form(tmp_path):
    require("skrl")
    python(
        """
import cfenv, gymnasium as gym, torch
from skrl.envs.wrappers.torch import wrap_env

for name in [name for name in gym.registry if name.startswith("CellFree")]:
    envs = wrap_env(gym.make_vec(name, 10, autoreset_mode="SameStep"))
    envs.reset()
    actions = torch.zeros(10, *envs.action_space.shape or [1])
    assert envs.step(actions)[1].shape == (10, 1)
""",
        cwd=tmp_path,
    )


def test_rllib_trains_on_the_ordinary_environment_without_a_network(tmp_path):
    require("ray")
    python(
        """
import os, sys
os.environ.update(RAY_ENABLE_AUTO_CONNECT="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")

def refuse(event, details):
    assert event != "socket.connect", details

sys.addaudithook(refuse)
import cfenv, ray
from ray.rllib.algorithms.ppo import PPOConfig

ray.put = lambda value: value
arguments = {"config": "small", "observation": "flat-compact"}
config = PPOConfig().environment(cfenv.CellFreeUplinkEnv, env_config=arguments)
config = config.env_runners(num_env_runners=0).training(train_batch_size_per_learner=128)
assert config.build_algo().train()["env_runners"]["episode_return_mean"] > 0
assert not ray.is_initialized()
assert ray.util.get_node_ip_address() == "127.0.0.1"
""",
        cwd=tmp_path,
    )
