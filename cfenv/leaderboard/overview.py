"""All suites at a glance: the best classical and learned entries, and the room between them."""

from typing import NamedTuple

from cfenv.benchmark.records import Estimate
from cfenv.benchmark.results import time_text
from cfenv.benchmark.statistics import paired_difference
from cfenv.envs.policies import describe_policy
from cfenv.leaderboard.board import Board, Cell, Table
from cfenv.leaderboard.leads import CLASSICAL as CLASSICAL
from cfenv.leaderboard.leads import LEARNED as LEARNED
from cfenv.leaderboard.leads import Rival, all_rivals, is_classical, margin, strongest_of_its_cost
from cfenv.support import configs, plugins

_NOTE = (
    "Scores are in % of the reference, and times are over the reference's. The lead is the learned "
    "policy's, and the last column is its lead over the best classical one that is about as quick. "
    "A lead from one seed holds for those weights alone."
)


class Best(NamedTuple):
    """The best policy of a kind on one task."""

    policy: str
    percent: float
    time_ratio: float = 1.0
    is_one_training: bool = False


class Standing(NamedTuple):
    """Where one task stands."""

    task: str
    description: str
    classical: Best | None
    learned: Best | None
    # The paired difference of the two, in points.
    lead: Estimate | None = None
    # The best classical policy that takes no longer than the learned one.
    rival: Rival | None = None

    @property
    def room(self) -> str:
        """What is left for learning to win."""
        if self.learned is None:
            return "no learned entry yet"
        if self.classical is None:
            return "no classical entry yet"
        lead, doubt = self.learned.percent - self.classical.percent, ""
        if self.lead is not None:
            lead, doubt = self.lead.value, f" {margin(self.lead)}"
        if self.learned.is_one_training:
            return f"no verdict from one seed: {lead:+z.1f}{doubt}"
        if abs(lead) < 0.05:
            return "level"
        if self.lead is not None and self.lead.low <= 0 <= self.lead.high:
            return f"no clear lead: {lead:+.1f}{doubt}"
        return f"learning {'leads' if lead > 0 else 'trails'} by {abs(lead):.1f}{doubt}"


def kinds_of(boards: list[Board]) -> dict[str, str]:
    """A policy is learned if it states a training budget, and classical if it is our baseline."""
    kinds: dict[str, str] = {}
    for board in boards:
        for policy, result in (pair for each in board.results.values() for pair in each.items()):
            if any(run.training for run in result.runs):
                kinds[policy] = LEARNED
            elif is_classical(policy) and policy not in board.namesakes:
                kinds.setdefault(policy, CLASSICAL)
    return kinds


def standings(board: Board, kinds: dict[str, str]) -> list[Standing]:
    """One row for each task of a board."""

    def best(task: str, kind: str) -> Best | None:
        for policy, summary in board.summaries[task].items():
            if kinds.get(policy) == kind and summary.percent is not None:
                once = board.results[task][policy].is_one_training
                return Best(policy, summary.percent.value, summary.time_ratio, once)
        return None

    rows = []
    for task, results in ((task, board.results[task]) for task in board.summaries):
        classical, learned, lead, rival = best(task, CLASSICAL), best(task, LEARNED), None, None
        if classical and learned:
            lead = paired_difference(results[learned.policy], results[classical.policy])[1]
            rival = strongest_of_its_cost(all_rivals(board, task, learned.policy, kinds))
        description = board.task_descriptions.get(task, "")
        rows.append(Standing(task, description, classical, learned, lead, rival))
    return rows


def contested(boards: list[Board]) -> list[tuple[Board, Standing]]:
    """The tasks that have both kinds of entry. One that two suites share counts once."""
    kinds, firsts = kinds_of(boards), dict[object, tuple[Board, Standing]]()
    for board in boards:
        for row in standings(board, kinds):
            if row.lead is not None:
                first_drop = board.example(row.task).no_precoding[0]
                firsts.setdefault((row.task, first_drop), (board, row))
    return list(firsts.values())


def standings_table(rows: list[Standing]) -> Table:
    """The best of each kind on each task, with their times, and the learned one's leads."""

    def cells(best: Best | None) -> list[Cell]:
        if best is None:
            return [Cell("–")] * 2
        score = Cell(f"{best.percent:.1f}", best.policy, best.percent)
        return [score, Cell(time_text(best.time_ratio), "", best.time_ratio)]

    def leads(row: Standing) -> list[Cell]:
        lead, rival = row.lead, row.rival
        once = row.learned is not None and row.learned.is_one_training
        doubt = "" if rival is None else f"{margin(rival.paired)} {rival.name}"
        return [
            Cell("–")
            if lead is None
            else Cell(f"{lead.value:+z.1f}", margin(lead, once), lead.value),
            Cell("–") if rival is None else Cell(f"{rival.lead:+z.1f}", doubt, rival.lead),
        ]

    headings = ["task", "classical", "time", "learned", "time", "lead", "same cost"]
    table = [[Cell(r.task), *cells(r.classical), *cells(r.learned), *leads(r)] for r in rows]
    return Table("The best of each kind", _NOTE, headings, table)


def first_table(rows: list[tuple[Board, Standing]]) -> Table | None:
    """The few tasks to begin with, if the `contested` ones are many."""
    first = [row for name in configs.FIRST_TASKS for _, row in rows if row.task == name]
    if not first or len(rows) <= 2 * len(configs.FIRST_TASKS):
        return None
    return standings_table(first)._replace(title="Start here")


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
