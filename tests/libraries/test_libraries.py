"""Other RL libraries take the environments. `make oldest` installs them; elsewhere these skip."""

import importlib.util
import re
import sys

import pytest

from tests.support import ENV, ROOT, TRAFFIC, python, run

EXAMPLES = {
    "single_file_ppo": "torch",
    "with_minari": "minari",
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
