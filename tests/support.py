"""Networks, precoders and processes that many tests use."""

import contextlib
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

import cfenv
from cfenv.benchmark.records import TaskResult

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
ENV = "CellFreeUplink-v0"
TRAFFIC = "CellFreeTraffic-v0"
RECEIVERS = ("lsfd-mr", "lsfd-lmmse", "centralized")
ALL_RECEIVERS = (*RECEIVERS, "lsfd-mr-monte-carlo")
NETWORK_ARGUMENTS = (
    "correlation",
    "ap_antennas",
    "pilots",
    "max_power",
    "weights",
    "coherence_length",
    "pilot_precoders",
)
CFENV = [sys.executable, "-m", "cfenv"]


def complex_normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def some_precoders(network, seed=0, rank=None):
    """Random precoders just inside the power limit."""
    rng = np.random.default_rng(seed)
    _, num_ues, _, antennas = network.shape
    rank = rank or antennas
    matrices = complex_normal(rng, num_ues, antennas, rank) @ complex_normal(
        rng, num_ues, rank, antennas
    )
    scale = np.sqrt(0.9 * network.max_power) / np.linalg.norm(matrices, axis=(1, 2))
    return matrices * scale[:, None, None]


def some_network(seed=0, shape=(3, 3, 2, 2), rank=None, spread_db=20, pilots=None):
    """Unstructured correlation, with uneven pilot groups, powers, weights and pilot precoders."""
    rng = np.random.default_rng(seed)
    num_aps, num_ues, rows, antennas = shape
    size = rows * antennas
    roots = complex_normal(rng, num_aps, num_ues, size, rank or size + 1)
    gains = 10 ** (rng.uniform(-spread_db / 2, spread_db / 2, (num_aps, num_ues, 1, 1)) / 10)
    network = cfenv.Network(
        gains * roots @ roots.conj().mT,
        rows,
        rng.integers(num_ues // 2 + 1, size=num_ues) if pilots is None else pilots,
        max_power=rng.uniform(0.1, 0.3, num_ues),
        weights=rng.uniform(0.5, 1.5, num_ues),
    )
    return network.replace(pilot_precoders=some_precoders(network, seed + 1))


def with_features(network, seed, clusters=True, line_of_sight=True):
    """The network with a random mask that serves every UE, and with random lines of sight."""
    rng = np.random.default_rng(seed)
    serving = rng.random(network.gains.shape) < 0.5
    serving[rng.integers(network.num_aps, size=network.num_ues), range(network.num_ues)] = True
    means = np.sqrt(network.gains)[..., None, None] * complex_normal(rng, *network.shape)
    return network.replace(
        serving=serving if clusters else None, line_of_sight=means if line_of_sight else None
    )


def degenerate_network(kind):
    network = some_network(3, (3, 3, 2, 3), rank=1 if kind == "rank-one links" else None)
    correlation = network.correlation.copy()
    if kind == "dead link":
        correlation[1, 2] = 0
    elif kind == "unheard UE":
        correlation[:, 1] = 0
    elif kind == "deaf AP":
        correlation[0] = 0
    elif kind == "silent pilot":
        return network.replace(pilot_precoders=network.pilot_precoders * [[[0]], [[1]], [[1]]])
    elif kind == "rank-one pilots":
        correlation = network.gains[..., None, None] * np.eye(6)
        network = network.replace(pilot_precoders=some_precoders(network, rank=1))
    elif kind == "100 dB apart":
        correlation *= np.array([1e-5, 1, 1e5])[:, None, None, None]
    return network.replace(correlation=correlation)


DEGENERATE = ["rank-one links", "dead link", "unheard UE", "deaf AP", "silent pilot"]
DEGENERATE += ["rank-one pilots", "100 dB apart"]


seeds = st.integers(0, 2**31)
shapes = st.tuples(st.integers(1, 10), st.integers(1, 5), st.integers(1, 3), st.integers(1, 3))
networks = st.builds(some_network, seeds, shapes)


def problem_for(network, receiver, **options):
    return cfenv.make_problem(network, receiver, **{"samples": 24, "seed": 0, **options})


def assert_same(actual, expected):
    """Exact equality of nested observations and infos."""
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for key in expected:
            assert_same(actual[key], expected[key])
    elif isinstance(expected, tuple | list) or getattr(expected, "dtype", "") == "O":
        for left, right in zip(actual, expected, strict=True):
            assert_same(left, right)
    else:
        np.testing.assert_array_equal(actual, expected, strict=True)


def run(*command, **options):
    command = [str(part) for part in command]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def warnings_in(text):
    """A command's warnings, but for that of a busy machine, which other tests may cause."""
    return [line for line in text.splitlines() if "warning" in line and "was busy" not in line]


def python(code, **options):
    """What `code` prints in a new process, which must succeed."""
    done = run(sys.executable, "-c", code, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def task_result(runs, reference):
    """A made-up result, in which no precoding scores 80 % of the reference."""
    return TaskResult(
        runs=[{"scores": list(scores), "seconds": 1e-3} for scores in runs],
        reference=reference,
        no_precoding=0.8 * reference,
        reference_seconds=1e-3,
        time_ratio=1,
        fifth_percentile={"value": 0.1, "low": 0.1, "high": 0.1},
        ue_quantiles=np.linspace(0, 2, 101),
    )


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def unlogged(step):
    """An SB3 step without the episodes' returns, which only a monitored DummyVecEnv has."""
    for info in step[3]:
        info.pop("episode", None)
    return step


@contextlib.contextmanager
def started(*command, stderr=subprocess.DEVNULL, **options):
    # A background job, as under nohup, ignores SIGINT and its children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=stderr, **options)
    finally:
        signal.signal(signal.SIGINT, before)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def with_the_steps_info(step):
    """A step of `SyncVectorEnv`, with the step's own info in the rows that it has just reset."""
    info = step[4]
    for key, values in info.get("final_info", {}).items():
        info[key] = info[key].copy() if key in info else np.zeros_like(values)
        info[key][info["_final_info"]] = values[info["_final_info"]]
    return step
