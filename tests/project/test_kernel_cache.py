"""Each test runs one small kernel in new processes, which print its answer and their cache hits."""

import os
import shutil
import sys

import pytest

from tests.support import ROOT, python, run

pytestmark = pytest.mark.long

CALL = """
import numpy as np
from cfenv.kernels.lsfd import list_partners
print(list_partners(np.array([0, 1, 0])).tolist(), sum(list_partners.stats.cache_hits.values()))
"""
COMPILED, LOADED = (f"[[2, 0], [-1, 1], [0, 2]] {hits}" for hits in (0, 1))


@pytest.fixture
def call(tmp_path):
    def in_new_process(code=CALL, **variables):
        variables = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache"), **variables}
        return python(code, env=variables, cwd=tmp_path).strip()

    return in_new_process


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_a_kernel_is_kept_and_a_damaged_one_is_compiled_again(call, tmp_path, suffix):
    assert [call(), call()] == [COMPILED, LOADED]
    (file,) = tmp_path.rglob(f"*.{suffix}")
    whole = file.read_bytes()
    file.write_bytes(whole[:100] + bytes(len(whole) // 2) + whole[100 + len(whole) // 2 :])
    assert call() == COMPILED


def test_a_full_disk_only_costs_a_compilation(call, tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert call(full + CALL, PYTHONDONTWRITEBYTECODE="1") == COMPILED
    assert not list(tmp_path.rglob("*.nb*"))


def test_two_processors_share_a_folder(call):
    assert [call(), call(NUMBA_CPU_NAME="generic"), call()] == [COMPILED, COMPILED, LOADED]


@pytest.mark.parametrize("writable", [True, False])
def test_an_edited_helper_never_runs_stale(call, tmp_path, writable):
    shutil.copytree(
        ROOT / "cfenv", tmp_path / "cfenv", ignore=shutil.ignore_patterns("__pycache__")
    )
    if not writable:
        (tmp_path / "cache").touch()  # Permissions would not stop root.
    code = """
import numpy as np
from cfenv.kernels.observation import is_definite
print(is_definite(np.eye(2, dtype=complex)[None], 0.1)[0])
"""
    code += "print(is_definite(np.diag([1, 0.15 + 0j])[None], 0.1)[0])"
    assert call(code).split() == ["True", "True"]
    helper = tmp_path / "cfenv" / "kernels" / "linalg.py"
    helper.write_text(helper.read_text().replace("total += a[i, i].real", "total += 5.0"))
    assert call(code).split() == ["True", "False"]


def test_a_warm_cache_gives_the_same_bits_and_only_a_cold_one_speaks(tmp_path):
    code = """
import numpy as np
from cfenv.kernels.update import minimize_quadratic
a, b = np.random.default_rng(0).standard_normal((2, 9, 4, 8)).view(complex)
print(minimize_quadratic(a @ a.conj().mT, b, np.ones(9)).tobytes().hex())
"""
    variables = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (run(sys.executable, "-c", code, env=variables) for _ in range(2))
    assert cold.stdout == warm.stdout != ""
    assert ("compiling kernels" in cold.stderr, warm.stderr) == (True, "")


def test_an_edit_to_any_source_gives_a_new_cache(call, tmp_path):
    shutil.copytree(ROOT / "cfenv", tmp_path / "cfenv", ignore=shutil.ignore_patterns("*.pyc"))
    code = "from cfenv.kernels.cache import cache_folder; print(cache_folder())"
    before = call(code)
    with (tmp_path / "cfenv" / "downlink" / "formulas.py").open("a") as file:
        file.write("# An edit.")
    assert call(code) != before


def test_kernels_that_share_helpers_give_the_same_bits_from_any_cache(call):
    code = """
import cfenv
env = cfenv.CellFreeUplinkEnv(); env.reset(seed=0); problem = env.problem
action = 0.1 * env.action_space.high
works = [lambda: env.score(action), lambda: problem.gradient(problem.default())]
found = {{i: works[i]() for i in {order}}}
print(found[0].hex(), found[1][1].tobytes().hex())
"""
    assert len({call(code.format(order=order)) for order in ([0, 1], [0, 1], [1, 0])}) == 1
