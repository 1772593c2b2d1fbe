"""Time the downlink against the uplink on the same networks, in turns. Use an idle machine."""

import time

import numpy as np

from cfenv import CellFreeUplinkEnv

# The networks' task, the two receivers, and the episodes in a turn.
CASES = (
    ("downlink", "lsfd-mr", "downlink-mr", 100),
    ("downlink-textbook", "lsfd-mr", "downlink-mr", 10),
    ("downlink-textbook", "lsfd-lmmse", "downlink-mmse", 1),
)


def step_seconds(env: CellFreeUplinkEnv, count: int) -> float:
    """The time of the first reward on each of some drops, with all that it must prepare."""
    total, action = 0.0, np.zeros(env.action_space.shape)
    for seed in range(count):
        env.reset(seed=seed)
        start = time.perf_counter()
        env.score(action)
        total += time.perf_counter() - start
    return total


if __name__ == "__main__":
    for name, uplink, downlink, count in CASES:
        envs = [CellFreeUplinkEnv(name, receiver=each) for each in (uplink, downlink)]
        up, down = np.median([[step_seconds(env, count) for env in envs] for _ in range(9)], 0)
        print(f"{downlink} on the networks of {name}: {down / up:.2f} of the uplink's time")
