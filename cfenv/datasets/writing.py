"""Writing a training set, in shards that are kept as they finish."""

import json
import os
import shutil
import sys
import time
from dataclasses import replace
from pathlib import Path

from cfenv.benchmark.runner import Runner, check_saved
from cfenv.benchmark.submissions import Submission, checkpoint_digest, with_real_names
from cfenv.benchmark.suite import SuiteTask
from cfenv.datasets.layout import MANIFEST, SHARDS, Manifest, read_manifest
from cfenv.datasets.teaching import ShardJob, Shards
from cfenv.envs.methods import PolicySource
from cfenv.envs.solvers import usual_solver
from cfenv.support.files import locked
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
    runner, folder = Runner(out, overwrite, workers, scheduler, progress), Path(out)
    loaded = load_task(task, observation=observation)
    named = Submission.of(usual_solver(loaded) if policy is None else policy)
    (teacher,) = with_real_names([named], {"the task": loaded})
    manifest, jobs = _manifest(loaded, teacher, drops, first_seed), []
    for examples in map(manifest.examples_of, range(manifest.shard_count)):
        seeds = range(manifest.first_seed + examples.start, manifest.first_seed + examples.stop)
        jobs.append(ShardJob(loaded, teacher, manifest.record, seeds))
    rate = _measure_rate(jobs[0])
    if progress or dry_run:
        print(_forecast(manifest, rate), file=sys.stderr, flush=True)
    if dry_run:
        return
    with locked(folder / MANIFEST):
        if not overwrite and (found := _earlier_set(folder, manifest)) is not None:
            check_saved(jobs, Shards(folder, found))  # before its manifest is replaced
        _make_room(folder, manifest, overwrite)
        runner.complete("writing shards", jobs, Shards(folder, manifest))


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
        checkpoint=checkpoint_digest(teacher.methods)[:16],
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


def _earlier_set(folder: Path, manifest: Manifest) -> Manifest | None:
    """The manifest of the set that `folder` holds, which must be this one or a shorter one."""
    if not (folder / MANIFEST).exists() and not any(folder.glob(SHARDS)):
        return None
    found = read_manifest(folder)
    for name, value in found.replace(drops=max(found.drops, manifest.drops)):
        if value != getattr(manifest, name):
            raise FileExistsError(
                f"{folder} holds a set whose {name} is {value!r}, not "
                f"{getattr(manifest, name)!r}: choose another folder, or pass --overwrite"
            )
    return found


def _make_room(folder: Path, manifest: Manifest, overwrite: bool) -> None:
    """Make `folder` this set's, if the disk has room for the shards that it lacks."""
    stale = list(folder.glob(SHARDS)) if overwrite else []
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
