"""The package works whatever becomes of numba's private parts. `make plain-numba` tests more."""

import os

import numba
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
KERNEL = """
import numpy as np
from cfenv.kernels import jit
from cfenv.kernels.observation import is_definite
print(jit.surgery, *is_definite(np.array([np.eye(2), np.diag([1, 0.1])], complex), 0.1))
"""


def test_the_installed_numba_gets_our_shortcuts_only_if_it_was_tested():
    wanted = numba.__version__ in jit.TESTED_NUMBA and not os.environ.get(jit.PLAIN_VARIABLE)
    assert (jit.surgery is not None) == wanted


@pytest.mark.parametrize(
    "change",
    [
        "numba.__version__ = '9.0.0'",
        "import numba.core.codegen; del numba.core.codegen.JITCodeLibrary",
    ],
    ids=["another release", "a renamed class"],
)
def test_another_numba_compiles_plainly_and_keeps_its_code(change, tmp_path):
    variables = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(f"import numba\n{change}\n{KERNEL}", env=variables).split() == [
        "None",
        "True",
        "False",
    ]
    assert list(tmp_path.glob("cellfree-env/plain-*/*/*_faint_pivots*.nbc"))


def test_only_one_package_reaches_into_numbas_compiler():
    allowed = "from numba.core import cgutils", "from numba.core import event"
    private = [
        f"{file.name}: {line}"
        for folder in ("cfenv", "agents", "baselines")
        for file in (ROOT / folder).rglob("*.py")
        for line in file.read_text("utf-8").splitlines()
        if line.startswith(("from numba.core", "from numba.np")) and "surgery" not in file.parts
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
