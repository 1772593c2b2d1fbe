"""The results on the project's own leaderboard."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from importlib import resources
from pathlib import Path

from cfenv.benchmark.best_known import BestKnown, best_known
from cfenv.benchmark.records import TaskResult
from cfenv.benchmark.results import Result, load_result, read_results
from cfenv.benchmark.rollouts import replay
from cfenv.benchmark.suite import SuiteTask, load_suite, same_fingerprint
from cfenv.support import configs, plugins
from cfenv.support.validation import unknown

MAIN = "main-v1"


@cache
def published(suite: str) -> list[Result]:
    """The results of finished policies on a published suite; none for any other."""
    if suite not in configs.names("suites"):
        return []
    folder = Path(str(resources.files("cfenv_leaderboard")))
    results = [
        r for r in map(load_result, sorted(folder.glob(f"*.{suite}.*json"))) if r.suite == suite
    ]
    if suite == MAIN:
        return on_main([*results, *(r for other in _sources() for r in published(other))])
    return [result for result in results if not result.is_of_a_learner]


def on_main(results: Iterable[Result]) -> list[Result]:
    """Each policy's results on the drops that `main-v1` shares with the suites of our `results`."""
    main, merged = load_suite(MAIN), dict[str, Result]()
    labels = {
        "suite": MAIN,
        "suite_source": MAIN,
        "suite_tasks": tuple(main.tasks),
        "suite_fingerprint": main.fingerprint,
        "not_covered": {},
    }
    for result in sorted(results, key=lambda each: each.suite != MAIN):
        fingerprint, shared = _sources().get(result.suite, (main.fingerprint, set(main.tasks)))
        tasks = {name: own for name, own in result.tasks.items() if name in shared}
        if tasks and result.suite_fingerprint == fingerprint and not result.is_of_a_learner:
            first = merged.get(result.policy, result.model_copy(update={"tasks": {}}))
            merged[result.policy] = first.model_copy(update=labels | {"tasks": tasks | first.tasks})
    return list(merged.values())


@cache
def _sources() -> dict[str, tuple[str, set[str]]]:
    """By the name of each suite that shares tasks with `main-v1`: its fingerprint, and those."""
    main = {name: own.definition() for name, own in load_suite(MAIN).tasks.items()}
    sources = {}
    for suite in map(load_suite, sorted({*configs.names("suites")} - {MAIN})):
        if shared := {n for n, own in suite.tasks.items() if own.definition() == main.get(n)}:
            sources[suite.name] = suite.fingerprint, shared
    return sources


def published_on(suite_task: SuiteTask) -> dict[str, TaskResult]:
    """By policy, what is published on the test drops of a task with the same definition."""
    found: dict[str, TaskResult] = {}
    for suite, name in _places().get(_definition(suite_task), ()):
        for result in published(suite):
            own, other = result.tasks.get(name), found.get(result.policy)
            if own and (other is None or len(own.reference) > len(other.reference)):
                found[result.policy] = own
    return found


def search_of(suite_task: SuiteTask) -> BestKnown | None:
    """Our long search on the test drops of a task with the same definition, if there is one."""
    searches = (best_known(name) for _, name in _places().get(_definition(suite_task), ()))
    return next(filter(None, searches), None)


def best_known_on(suite_task: SuiteTask) -> BestKnown | None:
    """That search, if it is of the very drops that `suite_task` plays."""
    if (found := search_of(suite_task)) is None:
        return None
    first = replay(suite_task.drop(0)).score
    return found if same_fingerprint([first], found.no_precoding[:1]) else None


def _definition(suite_task: SuiteTask) -> str:
    if suite_task.task.networks is not None:
        return ""
    return json.dumps(suite_task.on_split("test").definition()["task"], sort_keys=True)


@cache
def _places() -> dict[str, list[tuple[str, str]]]:
    """By a task's definition, our suites of test drops that have it, and its name in each."""
    places: dict[str, list[tuple[str, str]]] = {}
    for suite in sorted(configs.names("suites"), key=configs.suite_order):
        for name, own in load_suite(suite).tasks.items():
            if own.split == "test":
                places.setdefault(_definition(own), []).append((suite, name))
    return places


def results_of(given: Sequence[object], tasks: Sequence[str] = ()) -> list[Result]:
    """The one door for reports: results, lists of them, their files or folders, and names.

    A name stands for its published result on the suite of the others, or else on the first suite
    that has the `tasks`. A dict gives any of these their labels.
    """
    labelled = [pair for each in given for pair in _opened(each, None)]
    if not labelled:
        raise ValueError("no result was given: give those of cfenv.evaluate, or a policy's name")
    own = [each for _, each in labelled if isinstance(each, Result)]
    names = {each for _, each in labelled if isinstance(each, str)}
    pools = _pools(own, names, tasks) if names else []
    results = []
    for label, each in labelled:
        found = [each] if isinstance(each, Result) else [p[each] for p in pools if each in p]
        if not found:
            where = own[0].suite if own else " or ".join(tasks) or "one suite with the others"
            theirs = _first_suite(next(iter(own[0].tasks), "")) if own else None
            example = f", such as {theirs}" if theirs and theirs != where else ""
            raise ValueError(
                f"{each} has no published result on {where}: use a published suite that it plays"
                f"{example}, or score it yourself"
            )
        results += [r if label is None else r.model_copy(update={"policy": label}) for r in found]
    return results


def _pools(own: list[Result], names: set[str], tasks: Sequence[str]) -> list[dict[str, Result]]:
    """The published results that names may stand for, by suite and then by policy."""
    if own:
        wanted = {(result.suite, result.suite_fingerprint) for result in own}
        pools = [[r for r in published(s) if r.suite_fingerprint == f] for s, f in sorted(wanted)]
    elif tasks:
        pools = list(map(published, dict.fromkeys(filter(None, map(_first_suite, tasks)))))
    else:
        everything = map(
            published, sorted({*configs.names("suites")} - {MAIN}, key=configs.suite_order)
        )
        pools = [next((p for p in everything if names <= {r.policy for r in p}), [])]
    return [{result.policy: result for result in pool} for pool in pools]


def _first_suite(task: str) -> str | None:
    suites = (suite for places in _places().values() for suite, name in places if name == task)
    return min(filter(published, {*suites} - {MAIN}), key=configs.suite_order, default=None)


def _opened(given: object, label: str | None) -> Iterator[tuple[str | None, Result | str]]:
    if isinstance(given, Result) or (
        isinstance(given, str) and given in plugins.registered("policies")
    ):
        yield label, given
    elif isinstance(given, str) and not given.endswith(".json") and not Path(given).exists():
        raise unknown("policy", given, plugins.registered("policies"))
    elif isinstance(given, str | os.PathLike):
        path = Path(given)
        for result in read_results(path) if path.is_dir() else [load_result(path)]:
            yield label, result
    elif isinstance(given, Mapping):
        for key, each in given.items():
            yield from _opened(each, str(key))
    elif isinstance(given, list | tuple | Iterator):
        for each in given:
            yield from _opened(each, label)
    else:
        raise ValueError(
            f"a result is a {type(given).__name__}: give one result of cfenv.evaluate, its file, "
            "or a shipped policy's name"
        )
