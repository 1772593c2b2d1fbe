"""The package leaves numba's private parts alone, and works without its compiler."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfenv
from cfenv.kernels import jit
from tests.support import ROOT, python

PLAY = """
import cfenv, numpy as np
def play(policy, config, **fields):
    env = cfenv.CellFreeUplinkEnv(config, num_aps=4, num_ues=3, samples=4, **fields)
    act, (observation, _) = cfenv.load_policy(policy, env), env.reset(seed=0)
    for _ in range(min(env.task.episode_length, 6)):
        observation, _, _, _, info = env.step(act(observation))
    return float(info["spectral_efficiency"].sum())
def play_all(**fields):
    tasks = "lsfd-mr", "lsfd-lmmse", "centralized", "city", "clusters", "max-min", "deadlines"
    return [play("iwmmse", task, **fields) for task in tasks] + [play("general", "small", **fields)]
"""


def test_nothing_reaches_into_numbas_compiler():
    allowed = {"from numba.core import cgutils", "from numba.core import event"}
    # These two only annotate the arguments of numba's own extension interface.
    allowed |= {
        "from numba.core.base import BaseContext",
        "from numba.core.typing import Signature",
    }
    private = [
        f"{file.name}: {line}"
        for folder in ("cfenv", "agents", "baselines")
        for file in (ROOT / folder).rglob("*.py")
        for line in file.read_text("utf-8").splitlines()
        if line.startswith(("from numba.core", "from numba.np"))
        if line not in allowed
    ]
    assert private == []


@pytest.mark.parametrize(
    ("variables", "fields"), [({"NUMBA_DISABLE_JIT": "1"}, ""), ({}, "backend='numpy'")]
)
def test_the_environments_run_without_any_kernel(variables, fields, tmp_path):
    exec(PLAY, compiled := {})
    variables = {**os.environ, **variables, "NUMBA_CACHE_DIR": str(tmp_path)}
    code = f"{PLAY}print(*play_all({fields}))"
    if fields:  # `general` reads a network, which has no backend of its own.
        code = code.replace('+ [play("general", "small", **fields)]', "")
    found = np.array(python(code, env=variables).split(), float)
    assert_allclose(found, compiled["play_all"]()[: len(found)], 1e-4)
    assert not list(tmp_path.rglob("*.*"))


def test_the_backend_is_no_part_of_a_fingerprint():
    tasks = [{"mine": cfenv.load_task("small", backend=each)} for each in jit.BACKENDS]
    assert len({cfenv.benchmark.suite.suite_of_tasks(each).fingerprint for each in tasks}) == 1
