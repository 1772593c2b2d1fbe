"""A suite at a glance, the learners' ranking, the solvers' runs, and what each policy is."""

from statistics import fmean

from cfenv.benchmark.best_known import SOLVED
from cfenv.benchmark.learners import Learning
from cfenv.benchmark.published import search_of
from cfenv.benchmark.results import Result, time_text
from cfenv.benchmark.traces import Convergence
from cfenv.envs.methods import describe_policy
from cfenv.leaderboard.board import CLASSICAL, LEARNED, Board, boards_of, kind_of, percent_of
from cfenv.leaderboard.tables import Cell, Table
from cfenv.support import plugins

_ENOUGH_STARTS = 16
_LEARNERS_NOTE = (
    "Each learner trains from nothing on a budget of rewards. A task's score runs from doing "
    "nothing, at 0, to its best published policy, at 100, and its % of the reference stands in "
    "brackets. The mean over the tasks, with its 95 % interval, ranks the learners within a track: "
    "those with rewards alone, with their gradients, or with a radio model. A task that a learner "
    "declines counts as 0. The minutes are those of one seed's training on all tasks."
)
_BRIEF_NOTE = (
    "Scores are in % of the task's reference, mostly the solver I-WMMSE, and higher is better. The "
    "brackets give the time of a decision over the reference's. Scores on few networks are rough: "
    "the page has their intervals, and says what each task asks."
)
_NOTE = (
    "Scores are in each task's own unit, and in % of its reference, which is mostly I-WMMSE. The "
    "leader is the best of these results and our published ones. A long search from many starts "
    "ran on the first test drops of some tasks, and a point is 1 % of the reference."
)


def standings_table(board: Board) -> Table:
    """For each task: what it asks, who leads, where room is left, and three scores."""
    rows = []
    for task, summaries in board.summaries.items():
        names, own = board.example(task), board.definitions.get(task)
        reference, nothing = fmean(names.reference), fmean(names.no_precoding)
        row = [Cell(task), Cell(own.task.description if own else "")]
        if next(iter(summaries.values())).percent is None:
            policy, summary = next(iter(summaries.items()))
            scores = map(_score, (nothing, reference, summary.score.value))
            rows.append([*row, Cell(policy), Cell(""), *scores])
            continue
        best = board.best_known(task)
        scores = map(_score, (nothing, reference, best.percent * reference / 100), [reference] * 3)
        rows.append([*row, Cell(best.policy), Cell(room_in(board, task)), *scores])
    headings = ["task", "what it asks", "leader", "room", "doing nothing", "reference", "leader's"]
    return Table("The tasks", _NOTE, headings, rows, 4)


def _score(value: float, reference: float | None = None) -> Cell:
    share = f"({100 * value / reference:.1f} %)" if reference else ""
    return Cell(f"{value:.2f}", share, value)


def brief_table(boards: list[Board]) -> Table:
    """For each task: doing nothing, and the best classical and learned policies among these."""
    rows = []
    for board, task in ((each, task) for each in boards for task in each.results):
        results, example = board.results[task], board.example(task)
        if fmean(example.reference) <= 0:
            continue
        row = [task, f"{100 * fmean(example.no_precoding) / fmean(example.reference):.0f} %"]
        for kind in (CLASSICAL, LEARNED):
            own = {name: each for name, each in results.items() if kind_of(name, each) == kind}
            best = sorted(own.items(), key=lambda pair: percent_of(pair[1]))[-1:]
            texts = (f"{n} {percent_of(r):.0f} % (× {time_text(r.time_ratio)})" for n, r in best)
            row.append(next(texts, "–"))
        rows.append(list(map(Cell, row)))
    headings = ["task", "doing nothing", "best classical", "best learned"]
    return Table("Who wins", _BRIEF_NOTE, headings, rows, 4)


def room_in(board: Board, task: str) -> str:
    """Whether a new policy can still win on a task's score, or only on its time."""
    if ceiling := board.ceiling(task):
        return f"In score, perhaps: knowing everything gives {ceiling.percent:.1f} %."
    ours, own = board.published(task), board.definitions.get(task)
    if not ours or own is None or (search := search_of(own)) is None:
        return "In score, perhaps: no bound is known."
    top = max(ours.values(), key=percent_of)
    if (room := search.room_above(top)) >= SOLVED:
        return f"In score: a long search finds {room:.1f} points more."
    as_good = (r.time_ratio for r in ours.values() if percent_of(r) > percent_of(top) - SOLVED)
    time = f"the quickest to match the leader has a time ratio of {time_text(min(as_good))}"
    if search.is_optimum:
        return f"In time only: the optimum is known, and {time}."
    doubt = "only" if search.starts >= _ENOUGH_STARTS else "mostly"
    return f"In time {doubt}: {search.starts} starts find no more, and {time}."


def contests_of(results: list[Result]) -> list[Learning]:
    """Learners' results by suite version, without any that holds a task that cannot be ranked."""
    contests = []
    for board in boards_of(results):
        out = {policy for reasons in board.left_out.values() for policy in reasons}
        own = [
            r for r in results if r.suite_fingerprint == board.fingerprint and r.policy not in out
        ]
        contests += [Learning(own)] if own else []
    return contests


def learners_table(contest: Learning) -> Table:
    """The ranking of one suite's learners."""
    headings, *rows = contest.table
    cells = [[*map(Cell, row[:2]), *map(_number, row[2:])] for row in rows]
    note = f"{_LEARNERS_NOTE} {contest.drops_label}"
    return Table(f"Learners on {contest.results[0].suite}", note, headings, cells, 2)


def solvers_table(run: Convergence) -> Table:
    """One run of `cfenv.convergence`."""
    headings, *rows = run.table
    note = f"{run.drops_label}. Gaps are to the best known {run.label}, and figures are medians."
    return Table(
        f"Solvers on {run.task}",
        note,
        headings,
        [[Cell(row[0]), *map(_number, row[1:])] for row in rows],
    )


def _number(text: str) -> Cell:
    value, _, rest = text.partition(" ")
    key = None if text == "–" else float(value.replace(",", ""))
    return Cell(text, "", key) if rest == "%" else Cell(value, rest, key)


def glossary(boards: list[Board]) -> dict[str, str]:
    """A line for each policy: a registered one's own, or the note of its training budget."""
    lines: dict[str, str] = {}
    for results in (results for board in boards for results in board.results.values()):
        for policy, result in results.items():
            budget = result.runs[0].training
            lines[policy] = (budget.note if budget else "") or lines.get(policy, "")
    registered = plugins.registered("policies").keys() - {n for b in boards for n in b.namesakes}
    return {
        policy: describe_policy(policy).replace("`", "") if policy in registered else lines[policy]
        for policy in sorted(lines)
    }
