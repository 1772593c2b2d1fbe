"""Tables, leads and figures: what is published counts, and all is fit for a paper."""

import shutil
from dataclasses import dataclass

import numpy as np
import pytest

import cfenv
from cfenv.benchmark import load_result
from cfenv.leaderboard import boards_of, plot_quality, plot_ue_se, write_leaderboard
from cfenv.leaderboard.leads import Contest, leads_table
from cfenv.leaderboard.overview import room_in
from tests.support import ROOT, run, task_result

QUIET = {"drops": 4, "progress": False}


def published(name):
    return load_result(ROOT / "leaderboard" / f"{name}.json")


def test_the_best_known_is_what_is_published_for_the_same_definition(tmp_path):
    (board,) = boards_of([published("wmmse.core-v1")])
    assert board.best_known("lsfd-mr").percent > 100.05
    assert board.best_known("lsfd-mr").policy.endswith("as published")
    assert room_in(board, "lsfd-mr").startswith("In time only")
    # This has the name, the drops and the reference's scores of a published task, but other rules.
    (tmp_path / "joint-pilots.toml").write_text("num_aps = 20")
    own = cfenv.convergence("iwmmse", task=tmp_path / "joint-pilots.toml", split="test", **QUIET)
    same = cfenv.convergence("iwmmse", task="lsfd-mr", split="test", **QUIET)
    other = cfenv.convergence("iwmmse", task="joint-pilots", split="test", **QUIET)
    assert own.stored_best == same.stored_best < other.stored_best


def test_partial_knowledge_shows_the_solver_that_knows_everything():
    (board,) = boards_of([published("no-precoding.partial-v1")])
    assert board.ceiling("local").percent == pytest.approx(109.9, abs=0.1)
    assert board.best_known("local").percent < 80
    assert "Ceiling: 109." in board.task_table("local").note


def test_every_report_refuses_a_cut_result_and_marks_failed_drops():
    whole = published("wmmse.core-v1")
    own = whole.tasks["lsfd-mr"]
    runs = [own.runs[0].replace(scores=own.runs[0].scores[:9])]
    cut = own.replace(runs=runs, reference=own.reference[:9], no_precoding=own.no_precoding[:9])
    result = whole.replace(tasks={"lsfd-mr": cut})
    for report in (cfenv.table, lambda each: cfenv.compare(each, "iwmmse")):
        with pytest.raises(ValueError, match="holds 9 drops instead of 1000"):
            report(result)
    with pytest.warns(UserWarning, match="failed on 4 of 4"):
        failing, other = cfenv.evaluate(
            {"bad": lambda env: lambda _: 1 / 0}, "wmmse", tasks="small", **QUIET
        )
    assert "bad (4 failed)" in cfenv.table(failing)
    assert "bad failed on some drops" in str(cfenv.compare(failing, other))


def entry(share, ratio, **more):
    reference = np.linspace(1, 2, 40)
    made = task_result([share * reference], reference)
    return made.replace(time_ratio=ratio, no_precoding=0.5 * reference, **more)


def test_a_lead_at_equal_time_is_over_the_interpolated_front():
    rivals = {"quick": entry(0.8, 0.1), "beaten": entry(0.81, 0.5), "slow": entry(1, 1.1)}
    contest = Contest(entry(0.95, 0.6), rivals)
    lead = contest.at_equal_time
    assert lead.value == pytest.approx(95 - 90)
    # At a quarter more time the front has 93 %, and at a fifth less 87.6 %.
    assert lead.low < 95 - 93
    assert lead.high > 95 - 87.6
    assert contest.lead_over(contest.strongest).value == pytest.approx(-5)
    assert contest.time_to_match == pytest.approx(0.845 / 0.6)
    leads = [Contest(entry(0.95, t), rivals).at_equal_time.value for t in np.arange(0.1, 2, 0.1)]
    assert abs(np.diff(leads)).max() < 2.001


def test_a_lead_does_not_depend_on_what_else_is_in_the_folder():
    def row(*names):
        (board,) = boards_of(published(f"{name}.traffic-v1") for name in names)
        return [str(cell) for cell in leads_table(board).rows[0]]

    assert row("scheduler") == row("scheduler", "triage", "urgency", "planner")
    assert row("scheduler")[2] == "planner"
    (board,) = boards_of(cfenv.evaluate("gnn", tasks="lsfd-mr", **QUIET))
    assert leads_table(board).rows[0][2].text.startswith("score ")


@dataclass(frozen=True)
class Capped(cfenv.Objective):
    name = "capped"
    most: float = 1.0

    def value(self, efficiency, weights):
        return (weights * efficiency.clip(max=self.most)).sum(-1)


def lost(problem):
    yield 1 / 0


def shifted(by):
    return lambda env: lambda _: np.full(env.action_space.shape, by)


@pytest.fixture(scope="module")
def studies():
    with pytest.warns(UserWarning, match="lost 4 drops"):
        run = cfenv.convergence({"Proposed": "iwmmse-fast"}, lost, "iwmmse", task="small", **QUIET)
    policies = "wmmse", {"Proposed": [shifted(0.01), shifted(0.02)]}
    task = cfenv.load_task("small", objective=Capped(), reference="no-precoding")
    swept = cfenv.sweep(*policies, task=task, over={"objective.most": [0.1, 5]}, **QUIET)
    return run, swept, cfenv.evaluate({"Proposed": "wmmse"}, tasks="lsfd-mr", **QUIET)


def test_each_figure_is_one_column_wide_with_real_fonts_and_steady_colours(studies, tmp_path):
    run, swept, results = studies
    figures = [
        run.plot(x, y) for x in ("time", "iterations", "calls") for y in ("gap", "objective")
    ]
    figures += [run.plot("profile"), run.plot("all"), swept.plot(), swept.plot("percent")]
    figures += [plot_quality(results), plot_ue_se(results)]
    colours = set()
    for figure in figures:
        figure.savefig(tmp_path / "x.pdf")
        assert figure.get_figwidth() == 3.5
        assert b"/Type3" not in (tmp_path / "x.pdf").read_bytes()
        (legend,) = figure.legends
        lines = {t.get_text(): h for t, h in zip(legend.texts, legend.legend_handles, strict=True)}
        colours.add(lines["Proposed"].get_color())
    assert len(colours) == 1


def test_a_convergence_curve_holds_only_what_iterates_had(studies):
    run = studies[0]
    line = run.plot("iterations", "objective").axes[0].lines[0]
    assert line.get_ydata()[0] == np.median([trace.values[0] for trace in run.traces["Proposed"]])
    worst = max(row["gap"] for row in run.rows if row["solver"] == "Proposed")
    assert run.plot().axes[0].lines[0].get_ydata().max() <= 100 * worst
    with pytest.warns(UserWarning, match="lost 4 drops"):
        cfenv.convergence(lost, task="small", **QUIET).plot("all")._repr_png_()


def test_a_sweep_takes_seeds_a_parameter_and_the_paired_percentage(studies):
    low, high = (row for row in studies[1].rows if row["policy"] == "Proposed")
    assert (low["seeds"], low["objective.most"]) == (2, 0.1)
    assert low["score"] <= 4 * 0.1 < high["score"]
    assert (
        high["percent_high"] - high["percent_low"]
        < 100 * (high["high"] - high["low"]) / high["score"]
    )


def test_one_dot_stands_beside_the_published_rivals(studies):
    names = [text.get_text() for text in plot_quality(studies[2]).legends[0].texts]
    assert names[0] == "Proposed"
    assert {"iwmmse-fast*", "the classical front"} <= set(names)
    named = plot_quality(["gnn", {"Mine": ROOT / "leaderboard/wmmse.core-v1.json"}], "lsfd-mr")
    assert [text.get_text() for text in named.legends[0].texts][:2] == ["gnn", "Mine"]


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdfTeX")
def test_latex_compiles_and_fits(tmp_path):
    result = published("wmmse.core-v1").replace(policy="α-Ω_ΑΒ é 网 a rather long name")
    result.save(tmp_path / "mine.json")
    write_leaderboard(tmp_path)
    table = cfenv.table(result, "general", format="latex")
    assert r"$\alpha$-$\Omega$\_AB \'{e} U+7F51" in table
    (tmp_path / "paper.tex").write_text(
        r"\documentclass[twocolumn]{article}\usepackage{booktabs,graphicx}\begin{document}"
        rf"\begin{{table}}{table}\end{{table}}\input{{leaderboard}}\end{{document}}"
    )
    done = run("pdflatex", "-halt-on-error", "paper.tex", cwd=tmp_path)
    assert (done.returncode, "Overfull" in done.stdout) == (0, False), done.stdout
