"""Seeded observations and rewards of every environment are those of release 0.4.0.

To add a case, run this file as a script. It writes only the cases that are not yet stored.
"""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfenv
from cfenv.envs.multiagent import parallel_env

FILE = Path(__file__).parent.parent / "data" / "seeded-environments.json"
STORED = json.loads(FILE.read_text())
TASKS = sorted(path.stem for path in (FILE.parents[2] / "configs" / "tasks").glob("*.toml"))
SMALL = {"config": "small"}
CASES = [("Uplink", {"config": task}) for task in TASKS] + [
    ("Uplink", SMALL | {"observation": "flat-compact", "episode_length": 3}),
    ("Uplink", SMALL | {"receiver": "centralized", "episode_length": 2, "knowledge": "sounded"}),
    ("Uplink", SMALL | {"receiver": "centralized", "decisions": ("precoders", "pilots")}),
    ("Uplink", SMALL | {"receiver": "lsfd-lmmse", "samples": 8, "fast_samples": True}),
    ("Uplink", SMALL | {"decisions": ("precoders", "serving", "pilots"), "backend": "numpy"}),
    ("Uplink", SMALL | {"decisions": ("precoders", "serving", "pilots"), "rician": True}),
    ("Uplink", SMALL | {"knowledge": "sounded", "clusters": "user-centric"}),
    ("Traffic", SMALL | {"action": "priorities", "shaping": True, "first_arrival_slots": 1}),
    ("Downlink", {"action": "ranked"}),
    ("UplinkSimple", {"drops_per_episode": 2}),
    ("TrafficSimple", {"config": "battery", "first_arrival_slots": 1}),
    ("PilotsSimple", {}),
    ("UeSimple", {}),
    ("UeSimple", {"config": "local-deadlines", "first_arrival_slots": 1}),
    ("Parallel", SMALL | {"reward": "individual", "episode_length": 3}),
]


def projection(values):
    """One number that moves if any of the nested `values` does."""
    if isinstance(values, dict):
        return sum(projection(values[key]) * np.cos(i) for i, key in enumerate(sorted(values)))
    flat = np.ravel(values).astype(float)
    return float(flat @ np.cos(np.arange(flat.size)))


def some_action(space, rng):
    if isinstance(space, gym.spaces.Box):
        return rng.uniform(-0.3, 0.3, space.shape)
    return rng.integers(getattr(space, "nvec", None) if space.shape else space.n)


def trace(env, steps=3):
    rng, numbers = np.random.default_rng(0), [projection(env.reset(seed=7)[0])]
    for _ in range(steps):
        if hasattr(env, "agents"):
            action = {agent: some_action(env.action_space(agent), rng) for agent in env.agents}
        else:
            action = some_action(env.action_space, rng)
        observation, reward, terminated, truncated, _ = env.step(action)
        numbers += [projection(observation), projection(reward)]
        if isinstance(env, gym.Env) and (terminated or truncated):
            numbers.append(projection(env.reset()[0]))
    return numbers


def traces(name, options):
    if name == "Parallel":
        return trace(parallel_env(**options))
    name, is_rows = f"CellFree{name}-v0", name == "UeSimple"
    envs = gym.make_vec(name, 20 if is_rows else 2, autoreset_mode="SameStep", **options)
    return trace(envs) + ([] if is_rows else trace(gym.make(name, **options)))


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_seeded_episode(case):
    assert_allclose(traces(*case), STORED[str(case)], 1e-5, 1e-4)


if __name__ == "__main__":
    new = {str(case): traces(*case) for case in CASES if str(case) not in STORED}
    lines = (f"{json.dumps(case)}: {np.round(v, 6).tolist()}" for case, v in (STORED | new).items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(f"Stored {len(new)} cases of cellfree-env {cfenv.__version__}, from {cfenv.__file__}.")
