"""Writing a training set, in shards that are kept as they finish."""

import contextlib
import json
import os
import shutil
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from cfenv.benchmark.processes import Job
from cfenv.benchmark.running import as_they_finish
from cfenv.benchmark.submissions import Submission, default_name
from cfenv.benchmark.suite import SuiteTask
from cfenv.datasets.layout import MANIFEST, SHARDS, Manifest, read_manifest, shard_path
from cfenv.datasets.teaching import ShardJob, same_teacher
from cfenv.envs.policies import PolicySource, as_source, real_name
from cfenv.envs.solvers import usual_solver
from cfenv.support.files import atomic, locked
from cfenv.support.progress import progress_bar
from cfenv.support.validation import whole_number
from cfenv.tasks.layout import is_flat, layout
from cfenv.tasks.task import Config, Task, load_task

MAX_DROPS = 100_000_000
_SHARD_DROPS, _SHARD_BYTES = 1000, 64_000_000
# The rate is measured on up to this many drops, for about this long.
_TRIAL_DROPS, _TRIAL_SECONDS = 64, 0.5


def write_dataset(
    out: str | os.PathLike[str],
    task: Config = "lsfd-mr",
    drops: int = 1_000_000,
    *,
    policy: PolicySource | None = None,
    observation: str = "full",
    first_seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
    dry_run: bool = False,
) -> None:
    """Write a policy's actions and scores on training drops, beside their observations.

    It first says on stderr how fast and how large the set will be. The same call resumes after a
    kill, and one with more `drops` extends the set. Both first check that the policy still gives
    the examples that the set holds.

    Args:
        out: the folder.
        task: a one-step task, its name or its TOML file.
        drops: how many examples, up to 100 million.
        policy: what chooses the actions; anything that `cfenv.load_policy` takes. By default it is
            I-WMMSE, or in the downlink the reference.
        observation: the kind that is stored. The policy gets whichever it needs.
        first_seed: example i is the drop of `env.reset(seed=first_seed + i)`.
        workers, scheduler: local processes, or a Dask scheduler's address.
        overwrite: whether to replace another set in `out`.
        progress: whether to state the rate and size, and show a progress bar.
        dry_run: only state the rate and size.
    """
    loaded = load_task(task, observation=observation)
    source = real_name(as_source(usual_solver(loaded) if policy is None else policy), loaded)
    teacher, folder = Submission(default_name(source), (source,)), Path(out)
    manifest = _manifest(loaded, teacher, drops, first_seed)

    def job(shard: int) -> ShardJob:
        examples, first = manifest.examples_of(shard), manifest.first_seed
        seeds = range(first + examples.start, first + examples.stop)
        return ShardJob(loaded, teacher, manifest.record, seeds)

    rate = _measure_rate(job(0))
    if progress or dry_run:
        print(_forecast(manifest, rate), file=sys.stderr, flush=True)
    if dry_run:
        return
    with locked(folder / MANIFEST):
        trial = job(0).repeatable_trial()
        shards = _claim(folder, manifest, overwrite, job if trial is not None else None)
        jobs: dict[int, Job] = {shard: replace(job(shard), trial=trial) for shard in shards}
        finished = as_they_finish(jobs, workers, scheduler, teacher.packages())
        done = manifest.shard_count - len(shards)
        with (
            progress_bar("writing shards", manifest.shard_count, done, progress) as advance,
            contextlib.closing(finished),
        ):
            for shard, records in finished:
                with atomic(shard_path(folder, shard)) as path, path.open("wb") as file:
                    np.save(file, records)
                advance(f"shard {shard}")


def _manifest(task: Task, teacher: Submission, drops: int, first_seed: int) -> Manifest:
    if task.episode_length > 1:
        raise ValueError(
            f"episode_length is {task.episode_length}, but an example is one decision on a new "
            "drop: choose a one-step task, or record episodes with Minari"
        )
    if whole_number("drops", drops, 1) > MAX_DROPS:
        raise ValueError(f"drops is {drops}: give at most {MAX_DROPS}")
    sizes = {key: entry.size for key, entry in layout(task).items()}
    size = 4 * (sum(sizes.values()) + task.action_size + 1 + task.num_ues)
    return Manifest(
        task=json.loads(json.dumps(SuiteTask(task, "test", 1, 1).definition()["task"])),
        observation=task.observation,
        policy=teacher.name,
        checkpoint=teacher.checkpoint_digest()[:16],
        first_seed=whole_number("first_seed", first_seed, 0),
        drops=drops,
        shard_size=max(1, min(_SHARD_DROPS, _SHARD_BYTES // size)),
        entries={"": sum(sizes.values())} if is_flat(task) else sizes,
        action_size=task.action_size,
        num_ues=task.num_ues,
    )


def _measure_rate(job: ShardJob) -> float:
    """Drops a second on one core, once the kernels are loaded."""

    def seconds(count: int) -> float:
        start = time.perf_counter()
        replace(job, seeds=job.seeds[:count])()
        return time.perf_counter() - start

    seconds(1)
    count = max(1, min(_TRIAL_DROPS, len(job.seeds), int(_TRIAL_SECONDS / seconds(1))))
    return count / seconds(count)


def _forecast(manifest: Manifest, rate: float) -> str:
    size, drops = manifest.record.itemsize, manifest.drops
    total = (
        f"{drops * size / 1e9:,.1f} GB" if drops * size > 1e9 else f"{drops * size / 1e6:.1f} MB"
    )
    return (
        f"{drops:,} drops of {size / 1e3:.1f} kB take {total} on disk. One "
        f"core here makes about {rate:.3g} a second, or all in {drops / rate / 60:,.1f} minutes."
    )


def _check_teacher(folder: Path, found: Manifest, job: Callable[[int], ShardJob] | None) -> None:
    """Play the first and the last shard of the set in `folder` again, with `job` if it repeats."""
    whole = [shard for shard in range(found.shard_count) if found.header_size(folder, shard)]
    if not whole:
        return
    if job is None:
        warnings.warn(
            f"{found.policy} plays differently each time, so nothing shows that it is still the "
            f"policy that began {folder}: seed its random generator inside the factory",
            stacklevel=4,
        )
        return
    for shard in sorted({whole[0], whole[-1]}):
        stored = np.load(shard_path(folder, shard))
        if not same_teacher(stored, replace(job(shard), seeds=job(shard).seeds[: len(stored)])()):
            raise FileExistsError(
                f"{folder} holds a set whose policy gave other actions than {found.policy} gives "
                "now: undo the change to the policy, choose another folder, or pass --overwrite"
            )


def _claim(
    folder: Path, manifest: Manifest, overwrite: bool, job: Callable[[int], ShardJob] | None
) -> list[int]:
    """Make `folder` this set's, and give the shards that it lacks."""
    stale = list(folder.glob(SHARDS)) if overwrite else []
    if not overwrite and ((folder / MANIFEST).exists() or any(folder.glob(SHARDS))):
        found = read_manifest(folder)
        for name, value in found.replace(drops=max(found.drops, manifest.drops)):
            if value != getattr(manifest, name):
                raise FileExistsError(
                    f"{folder} holds a set whose {name} is {value!r}, not "
                    f"{getattr(manifest, name)!r}: choose another folder, or pass --overwrite"
                )
        _check_teacher(folder, found, job)
    shards = range(manifest.shard_count)
    lacking = [shard for shard in shards if overwrite or not manifest.header_size(folder, shard)]
    needed = manifest.record.itemsize * sum(len(manifest.examples_of(shard)) for shard in lacking)
    stale += folder.glob(".*.partial") if (folder / MANIFEST).exists() else ()
    free = shutil.disk_usage(folder).free + sum(path.stat().st_size for path in stale)
    if needed > free:
        raise OSError(
            f"drops is {manifest.drops}, which needs {needed / 1e9:.3g} GB, but {folder} has "
            f"{free / 1e9:.3g} GB free: ask for fewer, or for --observation compact"
        )
    for path in stale:
        path.unlink()
    manifest.save(folder)
    return lacking
