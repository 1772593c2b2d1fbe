"""Print the figures of docs/performance.md. Run it on an idle machine: it takes five minutes.

Every speed is a ratio to another form of the same work, timed in turns within this run.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from timing import Work, median_seconds

import cfenv
from cfenv.benchmark.jobs import hardware, single_threaded
from cfenv.cli.common import print_table
from cfenv.datasets import write_dataset
from cfenv.envs.batching import split
from cfenv.formulas.actions import decode
from cfenv.formulas.algebra import to_real, trace
from cfenv.receivers.sampling import FastSeed
from cfenv.support.arrays import Array, Env
from cfenv.support.threads import available_cores
from cfenv.tasks.observer import Observer
from cfenv_baselines import iwmmse, iwmmse_fast, random_precoders

ENV = "CellFreeUplink-v0"
BACKENDS = ("numpy", "compiled")

FIRST_STEP = f"""
import cfenv, gymnasium as gym
env = gym.make({ENV!r}); env.step(cfenv.load_policy("iwmmse", env)(env.reset(seed=0)[0]))
"""
PEAK_MEMORY = """
import resource, sys, cfenv, cfenv_baselines
network = cfenv.Scenario(num_aps=200, num_ues=40, ap_antennas=4, ue_antennas=2).draw(0)
cfenv_baselines.iwmmse(cfenv.make_problem(network, sys.argv[1], seed=0), int(sys.argv[2]))
if sys.platform == "linux":  # Its ru_maxrss includes the parent's memory.
    print(next(1024 * int(row.split()[1]) for row in open("/proc/self/status") if "VmHWM" in row))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def numpy_episode(scenario: cfenv.Scenario, rng: np.random.Generator, action: Array) -> object:
    """A reset and a step in NumPy: one observation's bulk, and nothing of Gymnasium."""
    network = scenario.draw(rng, backend="numpy")
    normalized = to_real(network.correlation) / trace(network.correlation)[..., None, None]
    precoders, _ = decode(action.astype(float), network.max_power, network.ue_antennas)
    reward = cfenv.make_problem(network, backend="numpy").objective(precoders)
    return normalized.astype(np.float32), np.log10(network.gains), reward


def episode(env: Env, action: Array) -> object:
    """A reset on a new drop, and a step."""
    env.reset()
    return env.step(action)


def print_kernel_ratios() -> None:
    """Compiled against NumPy, on one core."""
    scenario, env = cfenv.Scenario(), gym.make(ENV)
    networks = [scenario.draw(seed) for seed in range(4)]
    precoders, action = random_precoders(networks[0], 0), env.action_space.sample()

    def rewards(receiver: str) -> list[Work]:
        problems = (cfenv.make_problem(networks[0], receiver, seed=0, backend=b) for b in BACKENDS)
        return [partial(problem.spectral_efficiency, precoders) for problem in problems]

    def solves(backend: str) -> Work:
        problems = [cfenv.make_problem(network, backend=backend) for network in networks]
        return lambda: [iwmmse(problem) for problem in problems]

    updates = np.mean([iwmmse(cfenv.make_problem(network)).iterations for network in networks])
    episodes = [
        partial(numpy_episode, scenario, np.random.default_rng(0), action),
        partial(episode, env, action),
    ]
    cases: list[tuple[str, Sequence[Work], int]] = [
        ("MR reward", rewards("lsfd-mr"), 1),
        ("L-MMSE reward, 256 samples", rewards("lsfd-lmmse"), 1),
        ("centralized reward", rewards("centralized"), 1),
        (f"I-WMMSE with MR, {updates:.0f} updates", list(map(solves, BACKENDS)), len(networks)),
        ("reset and step through gym.make", episodes, 1),
    ]
    rows = []
    for name, works, count in cases:
        slow, fast = 1000 * median_seconds(works) / count
        rows.append([name, f"{slow:.3f}", f"{fast:.3f}", f"{slow / fast:.1f}"])
    print_table("One core, default size", ["work", "NumPy (ms)", "compiled (ms)", "ratio"], rows)


def print_vector_ratios(num_envs: int = 64) -> None:
    """The vector environment against the single one."""
    rows = []
    for config in ("lsfd-mr", "lsfd-lmmse", "centralized"):
        env, envs = gym.make(ENV, config=config), gym.make_vec(ENV, num_envs, config=config)
        envs.reset(seed=0)
        actions = envs.action_space.sample()
        one, batch = median_seconds(
            [partial(episode, env, actions[0]), partial(envs.step, actions)]
        )
        rows.append(
            [config, f"{1 / one:.0f}", f"{num_envs / batch:.0f}", f"{one * num_envs / batch:.2f}"]
        )
        envs.close()
    title = f"Episodes a second: {num_envs} environments on {available_cores()} cores"
    print_table(title, ["task", "single", "vector", "ratio"], rows)


def print_traffic_ratio(num_envs: int = 64) -> None:
    """The vector form of the traffic environment against that of the one-step environment."""
    one_step = gym.make_vec(ENV, num_envs)
    traffic = gym.make_vec("CellFreeTraffic-v0", num_envs, observation="compact")
    slow, fast = median_seconds([stepping(envs, 64) for envs in (one_step, traffic)])
    row = [f"{64 * num_envs / slow:.0f}", f"{64 * num_envs / fast:.0f}", f"{slow / fast:.1f}"]
    print_table("Vector steps a second, with resets", ["one step", "traffic", "ratio"], [row])


def print_simple_ratios(num_envs: int = 64) -> None:
    """The simple environments' own vector forms against `SyncVectorEnv`, over whole episodes."""
    rows = []
    for name, steps in (("CellFreeUplinkSimple-v0", 4), ("CellFreeTrafficSimple-v0", 65)):
        pair = [gym.make_vec(name, num_envs, mode) for mode in ("sync", "vector_entry_point")]
        slow, fast = median_seconds([stepping(envs, steps) for envs in pair], 5) / steps / num_envs
        rows.append([name, f"{1 / slow:.0f}", f"{1 / fast:.0f}", f"{slow / fast:.1f}"])
    print_table("Steps a second", ["environment", "SyncVectorEnv", "ours", "ratio"], rows)


def stepping(envs: gym.vector.VectorEnv[Any, Any, Any], steps: int = 1) -> Work:
    """Some steps with one random action."""
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = envs.action_space.sample()
    return lambda: [envs.step(actions) for _ in range(steps)]


def print_channel_ratios(num_envs: int = 64) -> None:
    """Other channel models' episodes against the default task's, and against their NumPy draw."""
    tasks = [cfenv.load_task(name) for name in ("lsfd-mr", "city", "rician", "power-control")]
    envs, rng = [gym.make(ENV, config=task) for task in tasks], np.random.default_rng(0)
    single = median_seconds([partial(episode, env, env.action_space.sample()) for env in envs])
    vector = median_seconds([stepping(gym.make_vec(ENV, num_envs, config=t)) for t in tasks])
    draws = median_seconds([partial(t.draw, rng, backend=b) for t in tasks for b in BACKENDS])
    columns = single[0] / single, vector[0] / vector, draws[::2] / draws[1::2]
    rows = [
        [task.description, *(f"{ratio:.2f}" for ratio in ratios)]
        for task, *ratios in zip(tasks, *columns, strict=True)
    ]
    headings = ["task", "single", "vector", "a draw's speed over NumPy's"]
    print_table("Episodes a second, over the default task's", headings, rows)


def observe_anew(observer: Observer, episodes: cfenv.EpisodeState) -> object:
    """An observation, without what was kept of the last."""
    for _, written in episodes.lasting_entries.values():
        written[:] = False
    return observer.one(episodes)


def print_stages() -> None:
    """Where the time of a reset and a step goes, on one core."""
    rows, first = [], np.arange(1)
    changes: dict[str, dict[str, Any]] = {
        "lsfd-mr": {},
        "choosing APs and pilots": {"decisions": ("precoders", "serving", "pilots")},
        "lsfd-lmmse with fast_samples": {"config": "lsfd-lmmse", "fast_samples": True},
    }
    for name, fields in changes.items():
        env = cfenv.CellFreeUplinkEnv(**fields)
        env.reset(seed=0)
        action, network = 0.3 * env.action_space.sample(), env.problem.network
        precoders, fresh = network.no_precoding(), partial(env.task.problem, network, FastSeed(0))
        works: list[Work] = [
            partial(episode, env, action),
            partial(env.episodes.reset, first, [np.random.default_rng(0)]),
            partial(observe_anew, Observer(env.task), env.episodes),
            lambda fresh=fresh, precoders=precoders: fresh().objective(precoders),  # type: ignore[misc]
            partial(fresh().objective, precoders),
        ]
        whole, draw, observation, problem, reward = median_seconds(works)
        stages = [draw, observation, problem - reward, reward]
        shares = 100 * np.array([*stages, whole - sum(stages)]) / whole
        rows.append([name, *(f"{share:.0f}" for share in shares)])
    headings = ["task", "draw", "observation", "estimates", "reward", "rest"]
    print_table("% of a reset and a step", headings, rows)


def print_feature_costs() -> None:
    """A reward with clusters or a line of sight, against the plain one."""
    changes: list[dict[str, Any]] = [{}, {"clusters": "user-centric"}, {"rician": True}]
    networks, rows = [cfenv.Scenario(**each).draw(0) for each in changes], []
    for receiver in ("lsfd-mr", "lsfd-lmmse", "centralized"):
        problems = [cfenv.make_problem(network, receiver, seed=0) for network in networks]
        seconds = median_seconds([partial(p.objective, p.network.no_precoding()) for p in problems])
        rows.append([receiver, *(f"{ratio:.2f}" for ratio in seconds[1:] / seconds[0])])
    print_table(
        "A reward's time over the plain one's", ["receiver", "clusters", "line of sight"], rows
    )


def print_decisions(num_envs: int = 64) -> None:
    """A decision against I-WMMSE's, and one within `policy.batch` against the policy's own."""
    env, names = gym.make(ENV), ("iwmmse", "iwmmse-fast", "gnn", "general")
    observations, _ = gym.make_vec(ENV, num_envs).reset(seed=0)
    policies: list[Any] = [cfenv.load_policy(name, env) for name in names]
    singly = [partial(one_by_one, policy, split(observations)) for policy in policies]
    together = [partial(policy.batch, observations) for policy in policies]
    alone, batched = median_seconds([*singly, *together]).reshape(2, -1)
    columns = 1e3 * alone / num_envs, alone / alone[0], alone / batched
    rows = [[name, *(f"{x:.2f}" for x in row)] for name, *row in zip(names, *columns, strict=True)]
    title = f"A decision on lsfd-mr: batches of {num_envs} on {available_cores()} cores"
    print_table(title, ["policy", "ms", "over I-WMMSE's", "times faster in a batch"], rows)


def one_by_one(policy: cfenv.Policy, observations: Sequence[Any]) -> object:
    """The actions, from one call each."""
    return [policy(observation) for observation in observations]


def print_dataset_rate(drops: int = 8000) -> None:
    """How fast `cfenv dataset` writes on all cores, and how large its sets are."""
    rows = []
    for kind in ("full", "compact"):
        with tempfile.TemporaryDirectory() as folder:
            start, cores = time.perf_counter(), available_cores()
            write_dataset(folder, drops=drops, observation=kind, workers=cores, progress=False)
            rate = drops / (time.perf_counter() - start)
            size = sum(path.stat().st_size for path in Path(folder).iterdir()) / drops
        rows.append([kind, f"{rate:.0f}", f"{1e6 / rate / 60:.0f}", f"{size / 1e3:.1f}"])
    headings = ["observation", "drops a second", "minutes for a million", "GB for a million"]
    print_table(f"A training set of lsfd-mr on {available_cores()} cores", headings, rows)


def print_scaling(field: str, values: Sequence[int]) -> None:
    """The cost of a reward as one size grows."""
    columns = []
    for receiver in ("lsfd-mr", "lsfd-lmmse", "centralized"):
        networks = [cfenv.Scenario().replace(**{field: value}).draw(0) for value in values]
        problems = [cfenv.make_problem(network, receiver, seed=0) for network in networks]
        seconds = median_seconds([partial(p.objective, p.network.no_precoding()) for p in problems])
        columns.append([f"{ratio:.1f}" for ratio in seconds / seconds[0]])
    rows = [[str(value), *row] for value, *row in zip(values, *columns, strict=True)]
    print_table(
        "A reward's time over the first row's", [field, "MR", "L-MMSE", "centralized"], rows
    )


def evaluations_to_reach(problem: cfenv.Problem, target: float) -> float:
    """The fewest evaluations with which `iwmmse_fast` reaches `target`, or NaN."""
    runs = (iwmmse_fast(problem, max_iterations=steps) for steps in range(21))
    return next((run.evaluations for run in runs if run.objective >= target), math.nan)


def print_acceleration() -> None:
    """Objective evaluations of `iwmmse_fast` and `iwmmse`, on drops that it was not tuned on."""
    rows = []
    for receiver, drops in (("lsfd-mr", 200), ("lsfd-lmmse", 40), ("centralized", 200)):
        counts = []
        for seed in range(1000, 1000 + drops):
            problem = cfenv.make_problem(cfenv.Scenario().draw(seed), receiver, seed=seed)
            plain, fast = iwmmse(problem), iwmmse_fast(problem)
            reach = evaluations_to_reach(problem, plain.objective)
            counts.append([plain.evaluations, reach, fast.evaluations])
        table = np.array(counts)
        missed = np.isnan(table[:, 1])
        table[missed, 1] = 21  # A miss is charged the whole budget.
        plain_mean, reach_mean, fast_mean = table.mean(0)
        means = (f"{mean:.1f}" for mean in (plain_mean, reach_mean, fast_mean))
        rows.append(
            [receiver, *means, f"{reach_mean / plain_mean:.2f}", f"{missed.sum()} of {drops}"]
        )
    headings = [
        "receiver",
        "iwmmse",
        "fast, to its value",
        "fast, to its own stop",
        "ratio",
        "missed",
    ]
    print_table("Mean objective evaluations", headings, rows)


def in_new_process(*arguments: str, **variables: str) -> str:
    """What Python prints when it gets these arguments and environment variables."""
    command, env = [sys.executable, *arguments], os.environ | variables
    return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout


def first_step_without_cache() -> str:
    """Every kernel that it needs is compiled."""
    with tempfile.TemporaryDirectory() as cache:
        return in_new_process("-c", FIRST_STEP, NUMBA_CACHE_DIR=cache)


def print_footprint() -> None:
    """Start-up time and peak memory."""
    quick = "-m", "cfenv", "evaluate", "iwmmse", "--suite", "quick"
    works: dict[str, Work] = {
        "Python, import and a first step of I-WMMSE": partial(in_new_process, "-c", FIRST_STEP),
        "the same with an empty kernel cache": first_step_without_cache,
        " ".join(quick[1:]): partial(in_new_process, *quick),
    }
    seconds = median_seconds(list(works.values()), 3)
    rows = [[name, f"{each:.1f} s"] for name, each in zip(works, seconds, strict=True)]
    for receiver, updates in (("lsfd-mr", "20"), ("lsfd-lmmse", "2")):
        peak = int(in_new_process("-c", PEAK_MEMORY, receiver, updates)) / 1e6
        rows.append([f"peak memory of I-WMMSE, {receiver} at 200, 40, 4, 2", f"{peak:.0f} MB"])
    print_table("A new process", ["what", "cost"], rows)


if __name__ == "__main__":
    print(", ".join(f"{name}: {value}" for name, value in hardware().items()), end="\n\n")
    with single_threaded():
        print_kernel_ratios()
        print_vector_ratios()
        print_traffic_ratio()
        print_simple_ratios()
        print_channel_ratios()
        print_stages()
        print_feature_costs()
        print_scaling("num_aps", (24, 48, 96, 192))
        print_scaling("num_ues", (10, 20, 40))
        print_acceleration()
    print_decisions()
    print_dataset_rate()
    print_footprint()
