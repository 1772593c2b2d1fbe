"""The results on the project's own leaderboard."""

import os
from collections.abc import Sequence
from functools import cache
from importlib import resources
from pathlib import Path

from cfenv.benchmark.results import Result, load_result
from cfenv.support import configs, plugins
from cfenv.support.validation import unknown


@cache
def published(suite: str) -> list[Result]:
    """The results of a published suite; none for any other."""
    if suite not in configs.names("suites"):
        return []
    folder = Path(str(resources.files("cfenv_leaderboard")))
    results = map(load_result, sorted(folder.glob(f"*.{suite}.*json")))
    return [result for result in results if result.suite == suite]


@cache
def published_on(task: str) -> list[Result]:
    """The results of the first published suite that has a task of this name."""
    for suite in sorted(configs.names("suites"), key=configs.suite_order):
        if task in configs.read(configs.find("suites", suite))["tasks"] and published(suite):
            return [result for result in published(suite) if task in result.tasks]
    return []


def published_names(like: Result) -> dict[str, Result]:
    """The published results on the same drops as a result, by policy."""
    same = (r for r in published(like.suite) if r.suite_fingerprint == like.suite_fingerprint)
    return {result.policy: result for result in same}


def results_of(given: Sequence[object], tasks: Sequence[str] = ()) -> list[Result]:
    """Results, from results, lists of them, their files, and names of shipped policies.

    A name stands for its published result on the suite of the others, or else on each of `tasks`.
    """
    flat = [one for each in given for one in (each if isinstance(each, list) else [each])]
    found = [_unless_a_name(each) for each in flat]
    if not found:
        raise ValueError("no result was given: give those of cfenv.evaluate, or a policy's name")
    own = [each for each in found if isinstance(each, Result)]
    if own:
        pools = [
            published_names(result) for result in {r.suite_fingerprint: r for r in own}.values()
        ]
    else:
        suites = sorted(configs.names("suites"), key=configs.suite_order)
        everything = list(map(published_on, tasks)) or list(map(published, suites))
        pools = list(
            {pool[0].suite: published_names(pool[0]) for pool in everything if pool}.values()
        )
        pools = pools if tasks else [pool for pool in pools if set(found) <= pool.keys()][:1]
    results = []
    for each in found:
        named = (
            [each] if isinstance(each, Result) else [pool[each] for pool in pools if each in pool]
        )
        if not named:
            where = own[0].suite if own else " or ".join(tasks) or "one suite with the others"
            theirs = [r.suite for t in own[0].tasks for r in published_on(t)] if own else []
            example = f", such as {theirs[0]}" if theirs and theirs[0] != where else ""
            raise ValueError(
                f"{each} has no published result on {where}: use a published suite that it plays"
                f"{example}, or score it yourself"
            )
        results += named
    return results


def _unless_a_name(given: object) -> Result | str:
    if isinstance(given, Result) or (
        isinstance(given, str) and given in plugins.registered("policies")
    ):
        return given
    if isinstance(given, str) and not given.endswith(".json") and not Path(given).exists():
        raise unknown("policy", given, plugins.registered("policies"))
    if isinstance(given, str | os.PathLike):
        return load_result(given)
    raise ValueError(
        f"a result is a {type(given).__name__}: give one result of cfenv.evaluate, its file, or "
        "a shipped policy's name"
    )
