import os

# Before NumPy loads: the tests run side by side, and draw no windows.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

import numpy as np
import pytest
from hypothesis import settings

import cfenv
from tests.support import DATA, NETWORK_ARGUMENTS

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def same_step_on_any_gymnasium():
    """Before Gymnasium 1.4, each test would have to name the mode. One test checks that."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cfenv.envs.vector._LOGS_SAME_STEP_SINCE", (1, 0))
        yield


@pytest.fixture(params=["plain", "weighted-precoded-pilots"])
def case(request):
    """A reference case: its network, and the values that go with it."""
    values = dict(np.load(DATA / f"{request.param}.npz"))
    return cfenv.Network(**{name: values[name] for name in NETWORK_ARGUMENTS}), values


@pytest.fixture
def suite(tmp_path):
    """A suite file of two small tasks."""
    (tmp_path / "sampled.toml").write_text(
        "receiver = 'lsfd-lmmse'\nsamples = 16\nnum_aps = 4\nnum_ues = 3\nue_antennas = 2\n"
    )
    path = tmp_path / "tiny.toml"
    path.write_text(
        "split = 'test'\n[tasks.small]\ndrops = 40\n"
        "[tasks.sampled]\nconfig = 'sampled.toml'\ndrops = 10\nscoring_samples = 64\n"
    )
    return path


@pytest.fixture
def few_drops(monkeypatch):
    """Tasks from Python get eight drops."""
    monkeypatch.setattr("cfenv.benchmark.suite._CUSTOM_DROPS", 8)
