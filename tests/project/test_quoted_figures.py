"""The figures in the README and the manual are those of the committed results."""

import csv
import re
from functools import cache

import cfenv
from cfenv.leaderboard import read_results
from cfenv.leaderboard.board import kind_of
from cfenv.leaderboard.leads import Contest
from tests.support import ROOT


def rows_of(path):
    with (ROOT / path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def page(path):
    return " ".join((ROOT / path).read_text("utf-8").split())


ROWS = rows_of("leaderboard/leaderboard.csv")
# A task that two suites have is quoted from the first.
BOARD = {(row["task"], row["policy"]): row for row in reversed(ROWS)}
BOARD |= {(row["task"], row["policy"]): row for row in ROWS if row["suite"] == "frontier-v2"}


@cache
def results():
    found = {}
    for result in read_results(ROOT / "leaderboard"):
        for task in result.tasks if result.suite not in ("frontier-v1", "learning-v1") else ():
            if result.suite == "transfer-v1" and not task.endswith(("-haar", "-city")):
                continue
            found.setdefault(task, {})[result.policy] = result
    return found


def kinds(task):
    trained = {name: each.tasks[task].runs[0].training for name, each in results()[task].items()}
    return {name: "learned" if budget else "classical" for name, budget in trained.items()}


def percent(task, policy):
    return float(BOARD[task, policy]["percent"])


def best(task, kind="classical"):
    own = [name for name, each in kinds(task).items() if each == kind]
    return max(own, key=lambda name: percent(task, name))


def lead(task, policy, rival=None):
    return percent(task, policy) - percent(task, rival or best(task))


def contest(task, policy):
    entries = {name: each.tasks[task] for name, each in results()[task].items()}
    classical = {name: each for name, each in entries.items() if kind_of(name, each) == "classical"}
    return Contest(entries[policy], classical)


def paired(task):
    first, second = (results()[task][best(task, kind)] for kind in ("learned", "classical"))
    return cfenv.compare(first, second)[task].points


@cache
def contest_rows():
    learners = [each for each in read_results(ROOT / "leaderboard") if each.is_of_a_learner]
    headings, *rows = cfenv.Learning(learners).table
    return [dict(zip(headings, row, strict=True)) for row in rows]


def number(cell):
    return float(cell.split()[0].replace("–", "0"))


def test_the_readmes_ranking():
    cells = {}
    for row in contest_rows():
        if row["track"] == "rewards":
            cells.setdefault(row["learner"], {})[row["rewards"]] = row["score"]
    ranked = sorted(cells.items(), key=lambda pair: -number(pair[1]["100,000"]))
    rows = (f"| `{name}` | {own['10,000']} | {own['100,000']} |" for name, own in ranked)
    assert " ".join(rows) in page("README.md")
    leads = [paired(task).value for task in results()]
    assert sum(each > 0.5 for each in leads) < len(leads) / 4


def test_the_contest_has_all_our_learners_and_they_decline_what_its_page_says():
    rows = contest_rows()
    names = cfenv.support.plugins.registered("learners")
    assert {(r["learner"], r["rewards"], r["seeds"]) for r in rows} == {
        (name, budget, "5") for name in names for budget in ("10,000", "100,000")
    }
    declined = {(row["learner"], key) for row in rows for key in row if row[key] == "–"}
    assert declined == {("graph-ppo", "local"), ("graph-ppo", "deadlines")}


def room_claims():
    scores = [number(row["score"]) for row in contest_rows()]
    assert max(scores) - min(scores) > 20
    assert max(number(row[task]) for row in contest_rows() for task in ("city", "deadlines")) < 75
    board = page("leaderboard/leaderboard.md")
    left = re.findall(r"\| ([\w-]+) (?:\| [^|]+ ){2}\| In score: a long", board)
    assert len(set(left)) == 2
    yield "find more on `{}` and `{}`.".format(*dict.fromkeys(left))
    assert contest("lsfd-mr", "general").at_equal_time.value < 0
    yield f"same speed by {contest('lsfd-lmmse', 'general').at_equal_time.value:.0f} points"
    for task, policy in (
        ("lsfd-lmmse", "general"),
        ("max-min", "general"),
        ("downlink-max-min", "power-net"),
    ):
        assert contest(task, policy).at_equal_time.low > 0
        assert len(results()[task][policy].tasks[task].runs) == 3
    yield f"`scheduler` by {lead('deadlines', 'planner', 'scheduler'):.0f} points"
    local, sounded = paired("local-city"), paired("sounded")
    assert min(local.low, sounded.low) > 0 > paired("local-deadlines").high
    yield f"by {local.value:.0f} points on `local-city` and by {sounded.value:.0f} on `sounded`"
    yield f"`general` is {-lead('free-pilots', 'general', 'gradient'):.0f} points under"
    assert contest("power-control", "general").time_to_match < 1
    pilots = cfenv.benchmark.load_suite("pilots-v1").tasks
    assert max(lead(task, "choice-search", "contamination") for task in pilots) < 1


def test_the_page_on_room():
    text = page("docs/room.md")
    assert [claim for claim in room_claims() if claim not in text] == []


def test_the_reproduction_page():
    text = page("docs/reproduction.md")
    for row in rows_of("docs/paper/gains.csv"):
        paper, value, low, high = (float(row[key]) for key in ("paper", "value", "low", "high"))
        assert f"| {paper:.2f} | {value:.1f} [{low:.1f}, {high:.1f}] |" in text


def test_the_page_on_policies():
    text = page("docs/policies.md")
    variants = {row.pop("variant"): row for row in rows_of("docs/ablations/general.csv")}
    assert f"reaches {float(variants['untrained']['lsfd-mr']):.0f} % before" in text
    assert f"already has {percent('lsfd-mr', 'no-precoding'):.0f} %" in text
    curve = rows_of("docs/curves/scheduler-discount-0.deadlines.0.csv")
    assert float(curve[-1]["percent_of_iwmmse"]) < float(curve[0]["percent_of_iwmmse"])
    names = cfenv.support.plugins.registered("policies")
    assert [name for name in names if f"`{name}`" not in text and f'"{name}"' not in text] == []
