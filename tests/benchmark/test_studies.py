"""Convergence, sweeps and tables, as someone with a new solver uses them."""

import csv
import io
import itertools
import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfenv
import cfenv_baselines as baselines
from cfenv.benchmark import summarize
from cfenv.benchmark.cautions import FailedDrops
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.published import published
from cfenv.benchmark.traces import load_convergence
from cfenv.leaderboard import write_leaderboard
from examples.parts.exposure_limit import ExposureLimited
from tests.support import CFENV, run

QUIET = {"progress": False}


def halving(problem):
    """It changes its iterate in place, and computes the SE twice for each."""
    precoders = problem.network.no_precoding()
    for _ in range(3):
        problem.objective(precoders), problem.gradient(precoders)
        yield precoders
        precoders *= 0.5


def problem_of(task, index, samples=2048):
    return Drop(cfenv.load_task(task), "validation", index, samples).start()[0].problem(0)


def test_each_iterate_is_scored_counted_and_timed():
    run = cfenv.convergence(halving, "iwmmse", "general", task="small", drops=2, **QUIET)
    rows = [row for row in run.rows if (row["solver"], row["drop"]) == ("halving", 1)]
    problem = problem_of("small", 1)
    expected = [problem.objective(problem.network.no_precoding() / 2**i) for i in range(3)]
    assert_allclose([row["value"] for row in rows], expected, 1e-5)
    assert [(row["iteration"], row["calls"]) for row in rows] == [(1, 2), (2, 4), (3, 6)]
    assert 0 < rows[0]["seconds"] < rows[1]["seconds"]
    assert_allclose(run.traces["iwmmse"][1].values, baselines.iwmmse(problem).history[1:], 1e-5)
    assert len(run.traces["general"][1].values) == 1
    assert min(row["gap"] for row in run.rows) >= 0
    assert np.isinf(run.seconds_to("halving", 1e-4)).all()
    for kind in ("all", "time", "iterations", "profile"):
        assert run.plot(kind).get_figwidth() == 3.5


@pytest.mark.parametrize("objective", ["sum", "proportional-fair", "max-min"])
@pytest.mark.parametrize("name", ["iwmmse", "iwmmse_fast", "gradient"])
def test_our_generators_end_where_our_solvers_do(name, objective):
    task = cfenv.load_task("small", objective=objective)
    problem, iterates = task.problem(task.draw(0)), getattr(baselines, f"{name}_iterates")
    *_, last = iterates(problem)
    found = getattr(baselines, name.replace("gradient", "gradient_ascent"))(problem)
    assert problem.objective(last) == pytest.approx(
        found.objective, 3e-3 if name == "gradient" else 1e-9
    )
    assert found.seconds.shape == found.history.shape
    assert 0 < found.seconds[0] <= found.seconds[-1]


def test_a_sampled_receivers_values_are_from_fresh_samples():
    task = cfenv.load_task("small", receiver="lsfd-lmmse", samples=4)
    seen = []

    def overfitting(problem):
        found = baselines.iwmmse(problem)
        seen.append(found)
        yield found.precoders

    (row,) = cfenv.convergence(overfitting, task=task, drops=1, **QUIET).rows
    assert row["value"] == pytest.approx(problem_of(task, 0).objective(seen[-1].precoders), 1e-4)
    assert row["value"] != pytest.approx(seen[-1].objective, 1e-2)


def raising(problem):
    yield problem.network.no_precoding()
    raise ZeroDivisionError("oops")


def stalling(problem):
    time.sleep(60)
    yield


def too_loud(problem):
    yield problem.network.no_precoding()
    yield 2 * problem.network.no_precoding()


def nonsense(problem):
    yield np.nan * problem.network.no_precoding()


def silent(problem):
    yield from ()


def cheating(problem):
    problem.network.max_power[:] = 10
    yield problem.network.no_precoding()


@pytest.mark.parametrize(
    ("solver", "reason"),
    [
        (raising, "in iteration 2, ZeroDivisionError: oops"),
        (stalling, "in iteration 1, OutOfTime"),
        (too_loud, r"in iteration 2, ValueError: precoders\[0\] has power"),
        (nonsense, "give finite values"),
        (silent, "it yielded nothing"),
        (cheating, "past max_power"),
    ],
)
def test_a_bad_solver_loses_the_drop_and_the_rest_go_on(solver, reason):
    with pytest.warns(FailedDrops, match=reason):
        run = cfenv.convergence(solver, "iwmmse", task="small", drops=1, time_limit=0.5, **QUIET)
    assert {row["solver"] for row in run.rows} == {"iwmmse"}
    assert [each["drop"] for each in run.failures] == [0]
    assert run.table[1][-1] == "1"
    assert run.plot().axes


def test_a_solver_may_yield_a_whole_decision_and_must_keep_a_limit():
    def moving(problem):
        even = problem.network.no_precoding()
        yield problem.decision(even)._replace(pilots=np.array([0, 0, 0, 1]))
        yield {"precoders": even, "pilots": [0, 0, 0, 1]}

    task = cfenv.load_task("small", decisions=("precoders", "pilots"))
    problem = problem_of(task, 0).with_choices(pilots=[0, 0, 0, 1])
    values = cfenv.convergence(moving, task=task, drops=1, **QUIET).traces["moving"][0].values
    assert_allclose(values, problem.objective(problem.network.no_precoding()), 1e-5)
    limited = cfenv.load_task("small", decisions=(ExposureLimited(),))
    with pytest.warns(FailedDrops, match="halving lost .* pass the task's limit"):
        run = cfenv.convergence(halving, "gradient", "iwmmse", task=limited, drops=1, **QUIET)
    assert len(run.failures) == 1


def test_an_endless_solver_is_stopped_and_other_tasks_are_refused(monkeypatch):
    def endless(problem):
        yield from itertools.repeat(problem.network.no_precoding())

    assert (
        len(cfenv.convergence(endless, task="small", drops=1, max_iterations=7, **QUIET).rows) == 7
    )
    monkeypatch.setattr("cfenv.envs.solvers.MAX_ITERATES", 9)
    with pytest.warns(UserWarning, match="has no last iterate within 9"):
        cfenv.evaluate(endless, tasks="small", **QUIET)
    for task in ("deadlines", "local"):
        with pytest.raises(cfenv.UnsupportedTask, match="a solver maximises"):
            cfenv.convergence(endless, task=task)


def test_a_saved_run_is_kept_and_shown_on_the_leaderboard(tmp_path):
    halving.__name__ = "<b>|mine"
    try:
        run = cfenv.convergence(
            halving, "iwmmse", task="small", drops=12, out=tmp_path, workers=2, **QUIET
        )
    finally:
        halving.__name__ = "halving"
    assert load_convergence(tmp_path / "solvers" / "small.validation.json").rows == run.rows
    with pytest.raises(FileExistsError):
        cfenv.convergence("iwmmse", task="small", drops=1, out=tmp_path, **QUIET)
    cfenv.evaluate("wmmse", tasks="small", out=tmp_path, **QUIET)
    write_leaderboard(tmp_path)
    for kind in ("html", "md"):
        text = (tmp_path / f"leaderboard.{kind}").read_text("utf-8")
        assert "solved to 0.01 %" in text
        assert "&lt;b&gt;" in text


def test_a_sweep_pairs_its_drops_and_leaves_gaps(tmp_path):
    over = {"num_aps": np.array([4, 6]), "receiver": ["lsfd-mr", "lsfd-lmmse"]}
    small = cfenv.load_task("small", samples=8)
    swept = cfenv.sweep(
        halving, "iwmmse-fast-32", task=small, over=over, drops=3, out=tmp_path, **QUIET
    )
    assert len(swept.rows) == 8
    row = swept.rows[2]
    problems = [problem_of(small.replace(num_aps=6), index) for index in range(3)]
    expected = np.mean([each.objective(each.network.no_precoding() / 4) for each in problems])
    assert (row["policy"], row["num_aps"], row["receiver"]) == ("halving", 6, "lsfd-mr")
    assert row["low"] < row["score"] == pytest.approx(expected, 1e-4)
    assert (swept.scores[2].shape, swept.scores[4]) == ((3,), None)
    assert swept.scores[2].mean() == pytest.approx(expected, 1e-4)
    assert [(each["score"], each["reason"][:30]) for each in swept.rows[4::2]] == [
        (None, "this receiver draws no samples")
    ] * 2
    (file,) = tmp_path.glob("*.csv")
    assert float(list(csv.DictReader(io.StringIO(file.read_text())))[2]["score"]) == row["score"]
    assert {path.suffix for path in tmp_path.iterdir()} >= {".pdf", ".png"}
    assert swept.plot().get_figwidth() == 3.5
    with pytest.raises(FileExistsError):
        swept.to_csv(file)


def test_an_interrupted_sweep_resumes(tmp_path):
    calls = []

    def counting(problem):
        calls.append(problem.network.num_aps)
        if calls.count(6) == 1:
            raise KeyboardInterrupt
        yield problem.network.no_precoding()

    arguments = {
        "task": "small",
        "over": {"num_aps": [4, 6]},
        "drops": 30,
        "out": tmp_path,
        **QUIET,
    }
    with pytest.raises(KeyboardInterrupt):
        cfenv.sweep(counting, **arguments)
    before = calls.count(4)
    calls.append(6)
    assert [row["failures"] for row in cfenv.sweep(counting, **arguments).rows] == [0, 0]
    assert calls.count(4) < 1.5 * before


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({}, "one or two fields"),
        ({"num_ap": [1]}, "did you mean 'num_aps'"),
        ({"num_aps": 4}, "a list of different values"),
        ({"num_aps": [4, 4]}, "a list of different values"),
        ({"num_aps": [4, -1]}, "num_aps is -1"),
        ({"num_aps": range(1, 10**9)}, "more than 400 points"),
    ],
)
def test_a_bad_sweep_is_refused(over, message):
    with pytest.raises(ValueError, match=message):
        cfenv.sweep("iwmmse", over=over)


def published_result(policy, suite):
    return next(each for each in published(suite) if each.policy == policy)


def test_a_table_takes_names_for_published_results():
    own = published_result("triage", "traffic-v1").replace(policy="=my_rule & |co|")
    rows = list(
        csv.DictReader(io.StringIO(cfenv.table(own, "planner", tasks="deadlines", format="csv")))
    )
    assert [row["policy"] for row in rows] == ["I-WMMSE", "'=my_rule & |co|", "planner"]
    for row, name in zip(rows, ("iwmmse", "triage", "planner"), strict=True):
        expected = summarize(published_result(name, "traffic-v1").tasks["deadlines"])
        assert float(row["score"]) == pytest.approx(expected.score.value, abs=1e-3)
        assert float(row["percent_high"]) == pytest.approx(expected.percent.high, abs=1e-2)
        assert float(row["fifth_percentile"]) == expected.fifth_percentile.value
    latex = cfenv.table(own, "planner", tasks="deadlines", format="latex")
    assert r"=my\_rule \& \textbar{}co\textbar{}" in latex
    assert latex.isascii()
    *lines, _, note = cfenv.table(own).splitlines()
    assert {line.replace(r"\|", "").count("|") for line in lines} == {7}
    assert "test drops" in note
    assert "| city | general |" in cfenv.table("general", "iwmmse", tasks=["lsfd-mr", "city"])
    assert cfenv.compare(own, "planner")["deadlines"].score.high < 0


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["planer"], {}, "did you mean 'planner'"),
        (["planner"], {"tasks": "lsfd-mr"}, "no published result on lsfd-mr"),
        (["planner"], {"format": "tex"}, "unknown format"),
        ([], {}, "no result was given"),
    ],
)
def test_a_bad_table_is_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        cfenv.table(*arguments, **options)


def test_the_commands(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def solve(problem):\n    yield problem.network.no_precoding()\n"
    )
    common = "mine:solve", "--task", "small", "--drops", 2
    swept = run(*CFENV, "sweep", *common, "--over", "max_power=0.1,0.2", "--out", "a", cwd=tmp_path)
    assert swept.returncode == 0, swept.stderr
    assert len((tmp_path / "a" / "sweep.small.max_power.csv").read_text().splitlines()) == 3
    solved = run(*CFENV, "convergence", *common, cwd=tmp_path)
    assert (solved.returncode, "mine:solve" in solved.stdout) == (0, True)


def test_an_optimiser_with_a_callback_is_followed_iterate_by_iterate():
    calls = []

    def optimiser(problem, callback):
        for step in range(5):
            for _ in range(step):
                problem.objective(problem.network.no_precoding())
            calls.append(step)
            callback(problem.network.no_precoding() * (step + 1) / 5, "a state")

    def solver(problem):
        yield from cfenv.iterates_of(lambda callback: optimiser(problem, callback))

    run = cfenv.convergence(solver, task="small", drops=1, progress=False)
    assert [row["calls"] for row in run.rows] == [0, 1, 3, 6, 10]
    assert np.diff([row["value"] for row in run.rows]).min() > 0

    calls.clear()
    before, iterates = (
        set(threading.enumerate()),
        solver(cfenv.make_problem(cfenv.Scenario().draw(0))),
    )
    next(iterates)
    (worker,) = set(threading.enumerate()) - before
    iterates.close()
    worker.join()
    assert calls == [0]
    with pytest.raises(ZeroDivisionError):
        list(cfenv.iterates_of(lambda _: 1 / 0))
