"""Supervised training sets."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from numpy.testing import assert_allclose
from torch.utils.data import DataLoader

import cfenv
from cfenv.datasets import load_dataset, write_dataset, writing
from cfenv_agents.data import Demonstrations
from tests.support import CFENV, ENV, run


@pytest.fixture(autouse=True)
def small_shards(monkeypatch):
    monkeypatch.setattr(writing, "_SHARD_DROPS", 4)


def write(folder, drops=10, **options):
    write_dataset(folder, options.pop("task", "small"), drops, progress=False, **options)
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_command_states_the_size_and_torch_reads_the_set(tmp_path):
    command = *CFENV, "dataset", "--task", "small", "--drops", "30", "--out", str(tmp_path / "set")
    done = run(*command)
    assert done.returncode == 0, done.stderr
    stated = float(done.stderr.partition(" kB")[0].split()[-1])
    (shard,) = (tmp_path / "set").glob("*.npy")
    assert shard.stat().st_size / 30 == pytest.approx(1000 * stated, abs=100)
    batch = next(iter(DataLoader(Demonstrations(tmp_path / "set"), 8, True, num_workers=1)))
    assert batch["observation"]["gain"].shape == (8, 32)
    assert batch["action"].shape == (8, 16)
    assert_allclose(batch["spectral_efficiency"].sum(-1), batch["score"], 1e-5)


@pytest.mark.parametrize("kind", ["full", "flat", "compact", "flat-compact"])
def test_an_example_is_what_the_environment_gives_for_its_seed(tmp_path, kind):
    write(tmp_path, observation=kind, first_seed=100)
    examples = load_dataset(tmp_path)
    env, full = gym.make(ENV, config="small", observation=kind), gym.make(ENV, config="small")
    assert len(list(examples)) == 10
    for index in (0, 5, -1):
        example, seed = examples[index], 100 + index % 10
        assert data_equivalence(example["observation"], env.reset(seed=seed)[0], exact=True)
        action = cfenv.load_policy("iwmmse", full)(full.reset(seed=seed)[0])
        assert (example["action"] == action).all()
        assert example["score"] == pytest.approx(env.step(action)[1], 1e-6)


def test_workers_and_a_cluster_write_the_same_bytes(tmp_path, monkeypatch, cluster):
    monkeypatch.setattr("cfenv.benchmark.workers._AT_A_TIME", 2)
    expected = write(tmp_path / "here")
    assert write(tmp_path / "workers", workers=2) == expected
    address, start_worker = cluster
    start_worker()
    assert write(tmp_path / "cluster", scheduler=address) == expected


def test_it_resumes_mends_and_extends(tmp_path):
    expected, folder = write(tmp_path / "whole", 14), tmp_path / "broken"
    write(folder)
    first, second, third = sorted(folder.glob("*.npy"))
    kept = first.stat().st_ino
    second.write_bytes(second.read_bytes()[:-1])
    (folder / ".1234.partial").write_bytes(b"what a kill leaves")
    with pytest.raises(ValueError, match=f"{second.name} is missing or damaged"):
        load_dataset(folder)
    assert write(folder, 14) == expected
    assert first.stat().st_ino == kept
    third.write_bytes(b"")
    assert write(folder, 14) == expected


@pytest.mark.parametrize(
    "change",
    [
        {"drops": 9},
        {"first_seed": 1},
        {"policy": "wmmse"},
        {"observation": "flat"},
        {"task": "haar"},
    ],
)
def test_another_set_is_replaced_only_when_asked(tmp_path, change):
    before = write(tmp_path / "set")
    with pytest.raises(FileExistsError, match=f"whose {next(iter(change))} is"):
        write(tmp_path / "set", **change)
    assert write(tmp_path / "set") == before
    assert write(tmp_path / "set", overwrite=True, **change) == write(tmp_path / "new", **change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"task": "deadlines"}, "episode_length is 64"),
        ({"drops": 0}, "drops is 0"),
        ({"drops": 10**9}, "at most"),
        ({"policy": "iwmse"}, "did you mean"),
    ],
)
def test_bad_requests_write_nothing(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        write(tmp_path / "set", **options)
    assert not (tmp_path / "set").exists()


def test_a_set_past_the_free_space_is_refused(tmp_path, monkeypatch):
    usage = writing.shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(writing.shutil, "disk_usage", lambda _: usage)
    with pytest.raises(OSError, match="GB free"):
        write(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_manifest_saved_again_opens_and_a_newer_format_is_refused(tmp_path):
    fields = json.loads(write(tmp_path)["dataset.json"])
    assert np.load(tmp_path / "shard-000000.npy")["action"].shape == (4, 16)
    fields["entries"] = dict(reversed(fields["entries"].items()))
    (tmp_path / "dataset.json").write_text(json.dumps(fields), "utf-16")
    assert len(load_dataset(tmp_path)) == 10
    (tmp_path / "dataset.json").write_text(json.dumps(fields | {"format_version": 2}))
    with pytest.raises(ValueError, match="upgrade"):
        load_dataset(tmp_path)


@pytest.mark.parametrize("drops", [10, 14], ids=["resumed", "extended"])
def test_an_edited_teacher_is_not_mixed_in(tmp_path, drops):
    level = [0.1]

    def teacher(env):
        return lambda observation: np.full(16, level[0])

    write(tmp_path, policy=teacher)
    (tmp_path / "shard-000001.npy").unlink()
    before, level[0] = {path.name: path.read_bytes() for path in tmp_path.iterdir()}, 0.11
    with pytest.raises(FileExistsError, match="gave other actions"):
        write(tmp_path, drops, policy=teacher)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.long
def test_a_full_disk_is_named_and_the_run_resumes(tmp_path):
    resource = pytest.importorskip("resource")
    command = *CFENV, "dataset", "--task", "small", "--drops", "300", "--out", tmp_path
    full = run(
        *command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000,) * 2)
    )
    assert full.returncode == 1
    assert "shard-000000.npy could not be written (File too large): make room" in full.stderr
    assert run(*command).returncode == 0
    assert len(load_dataset(tmp_path)) == 300
