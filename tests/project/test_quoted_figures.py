"""The figures in the README and the manual are those of the committed results."""

import csv
import re
from functools import cache

import pytest

import cfenv
from cfenv.benchmark import load_result, summarize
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
CORE = list(cfenv.benchmark.load_suite("core-v1").tasks)
TRAFFIC = "deadlines", "battery", "crowd"


@cache
def results():
    found = {}
    for result in read_results(ROOT / "leaderboard"):
        for task in result.tasks if result.suite != "frontier-v1" else ():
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


def slower(task, policy, other):
    first, second = (results()[task][name].tasks[task].time_ratio for name in (policy, other))
    return first / second


def contest(task, policy):
    entries = {name: each.tasks[task] for name, each in results()[task].items()}
    classical = {name: each for name, each in entries.items() if kind_of(name, each) == "classical"}
    return Contest(entries[policy], classical)


def time_to_match(task, policy):
    return contest(task, policy).time_to_match


def paired(task):
    first, second = (results()[task][best(task, kind)] for kind in ("learned", "classical"))
    return cfenv.compare(first, second)[task].points


def with_margin(points):
    return f"{points.value:.1f} {points.margin()}".replace("-", "−")


def span(values):
    return "{:.0f} to {:.0f}".format(*(end(values) for end in (min, max)))


def test_the_readmes_table():
    rows = re.findall(r"\| `([\w-]+)` (\| [\d.]+ \|.*?\) \|.*?\) \|)", page("README.md"))
    assert len(rows) == 11
    for task, text in rows:
        idle = "equal-split" if task == "downlink" else "no-precoding"
        cells = [f"{percent(task, idle):.1f}"]
        for name in (best(task), best(task, "learned")):
            ratio = float(BOARD[task, name]["time_ratio"])
            cells.append(f"{percent(task, name):.1f} `{name}` ({ratio:g})")
        assert text == f"| {' | '.join(cells)} |"


def test_the_readmes_sentences():
    text = page("README.md")
    leads = {task: paired(task).value for task in results()}
    widest = max(leads, key=leads.get)
    assert f"by {leads[widest]:.0f} points on `{widest}`" in text
    assert sum(each > 0.5 for each in leads.values()) < len(leads) / 4
    assert f"reaches about {stock('readme-ppo.core-v1', 'lsfd-mr'):.0f} % of" in text
    first, idle = stock("readme-graph-ppo.core-v1", "lsfd-mr"), percent("lsfd-mr", "no-precoding")
    assert f"reaches {first:.0f} % of I-WMMSE, where doing nothing has {idle:.0f} %" in text
    recipe = re.search(r"PPO\(.*?\)", text)[0]
    assert recipe in page("benchmarks/stock_ppo.py")


def core_claims():
    yield f"at most {max(lead(task, 'gradient', 'iwmmse') for task in CORE):.1f} points"
    yield f"scores {span([percent(task, 'no-precoding') for task in CORE])} %"


def field_claims():
    yield f"`general` is {-lead('max-min', 'general'):.1f} points under the best solver"
    assert time_to_match("max-min", "general") > 1 > time_to_match("power-control", "general")
    gain = percent("max-min", best("max-min")) / percent("max-min", "power-control") - 1
    yield f"the worst user {100 * gain:.0f} % more"


def city_claims():
    assert lead("city", "general", "iwmmse") > 0
    tasks = "city", "city-lmmse", "city-centralized"
    ahead = [contest(task, "general").at_equal_time.value > 0 for task in tasks]
    assert ahead == [False, True, False]
    yield f"finds {lead('city', 'iwmmse-search', 'iwmmse-converged'):.1f} points above"
    yield f"still {-lead('city-lmmse', 'general'):.0f} points above `general`"


def frontier_claims():
    tasks = "joint-pilots", "fronthaul", "free-pilots"
    assert min(slower(task, "gradient", "general") for task in tasks) > 10
    yield "in under a tenth of the time"
    gaps = [-lead(task, "general") for task in tasks]
    yield "It is {:.1f} points under that solver on `joint-pilots`, {:.1f} on `fronthaul`".format(
        *gaps
    )
    yield f"and {gaps[2]:.1f} on `free-pilots`"
    costs = [slower(task, "separated-pilots", "general") for task in tasks[::2]]
    yield f"in {span(costs)} times its time"
    yield f"needs about {time_to_match('fronthaul', 'general'):.0f} times as long"


def traffic_claims():
    for task in TRAFFIC:
        points = cfenv.compare(results()[task]["scheduler"], "urgency")[task].points
        assert points.low < 0 < points.high
    shares = [round(100 * slower(task, "scheduler", "urgency"), -1) for task in TRAFFIC]
    yield f"takes {span(shares)} % of its time"
    yield f"leads by {lead('deadlines', 'planner', 'scheduler'):.0f} points on `deadlines`"
    assert [paired(task).high > 0 for task in TRAFFIC] == [False, True, True]
    yield f"takes {span([slower(task, 'planner', 'scheduler') for task in TRAFFIC])} times as long"


def partial_claims():
    for task in cfenv.benchmark.load_suite("partial-v1").tasks:
        points, classical, learned = paired(task), best(task), best(task, "learned")
        speed = slower(task, classical, learned)
        quicker = f", {speed:.0f} times as fast" * (speed > 2)
        yield f"| `{task}` | `{classical}` | `{learned}`{quicker} | {with_margin(points)} |"


def transfer_claims():
    own = {r.policy: r for r in read_results(ROOT / "leaderboard") if r.suite == "transfer-v1"}
    for base in ("local", "local-sum", "sounded", "local-deadlines"):
        rival, cells = "bayesian" if base == "sounded" else "local-model", []
        leads = cfenv.compare(own["model-net"], own[rival])
        for task in (base, f"{base}-haar", f"{base}-city"):
            scores = (
                summarize(own[name].tasks[task]).percent.value for name in (rival, "model-net")
            )
            cells.append("{:.1f}, {:.1f} ({})".format(*scores, with_margin(leads[task].points)))
            assert leads[task].points.high - leads[task].points.value < 3
        yield f"| `{base}` | `{rival}` | {' | '.join(cells)} |"
    assert all(slower(f"sounded-{k}", "bayesian", "model-net") > 9 for k in ("haar", "city"))


def pilots_claims():
    tasks = cfenv.benchmark.load_suite("pilots-v1").tasks
    assert max(slower(task, "pilot-net", "iwmmse") for task in tasks) < 1
    yield f"at most {max(-lead(task, 'pilot-net') for task in tasks):.1f} points under"
    yield f"{span([float(BOARD[task, 'choice-search']['time_ratio']) for task in tasks])} times"
    yield f"by {span([lead(task, 'pilot-net', 'colouring') for task in tasks])} points"
    behind = [lead(task, "pilot-net", "contamination") for task in tasks]
    yield f"only {min(behind):.1f} to {max(behind):.1f} points behind"


def downlink_claims():
    first, *harder = cfenv.benchmark.load_suite("downlink-v1").tasks
    assert slower(first, "power-net", "wmmse") > 1
    yield f"scores {percent(first, 'power-net'):.1f} %"
    for task in harder:
        yield f"{percent(task, 'power-net'):.1f} % in {BOARD[task, 'power-net']['time_ratio']}"
    yield f"about {time_to_match(harder[0], 'power-net'):.0f} times as long"
    ahead = contest(harder[1], "power-net").at_equal_time.value
    yield f"equal time, it leads by {ahead:.0f} points"


CLAIMS = {
    "pilots-v1": pilots_claims,
    "downlink-v1": downlink_claims,
    "transfer-v1": transfer_claims,
    "core-v1": core_claims,
    "field-v1": field_claims,
    "city-v1": city_claims,
    "frontier-v2": frontier_claims,
    "traffic-v1": traffic_claims,
    "partial-v1": partial_claims,
}


@pytest.mark.parametrize("suite", CLAIMS)
def test_a_suites_page(suite):
    text = page(f"docs/suites/{suite}.md").replace("95 % interval", "")
    for claim in CLAIMS[suite]():
        assert claim in text
        text = text.replace(claim, "")
    unchecked = re.search(r"## Where there is room (.*?) ## ", text)[1]
    assert re.findall(r"(?<![\w-])\d[\d.]*", unchecked) == []


def test_the_room_that_is_left():
    left = re.findall(
        r"\| ([\w-]+) (?:\| [^|]+ ){2}\| In score: a long", page("leaderboard/leaderboard.md")
    )
    assert "Room is left on `{}` and `{}`.".format(*dict.fromkeys(left)) in page(
        "docs/own-solver.md"
    )
    assert len(set(left)) == 2


def stock(name, task):
    result = load_result(ROOT / "docs" / "stock-ppo" / f"{name}.{task}.json")
    return summarize(result.tasks[task]).percent.value


def test_the_stock_agents():
    text = page("docs/simple.md")
    assert f"scores {stock('stock-ppo.traffic-v1', 'deadlines'):.1f} % of I-WMMSE on" in text
    assert f"`lsfd-mr` it scores {stock('stock-ppo.core-v1', 'lsfd-mr'):.1f} %" in text
    assert f"scores {stock('readme-ppo.core-v1', 'lsfd-mr'):.1f} % there" in text
    scores = (stock(f"stock-{name}.pilots-v1", "pilot-choice") for name in ("ppo", "dqn"))
    assert "PPO scores {:.1f} % and DQN {:.1f} %".format(*scores) in text
    learned, idle = stock("stock-ppo.downlink-v1", "downlink"), percent("downlink", "equal-split")
    claim = f"scores {learned:.0f} % in under a minute, where the equal split has {idle:.0f} %"
    assert claim in page("docs/suites/downlink-v1.md")
    for task in ("local", "local-sum"):
        assert f"{stock('stock-ppo.partial-v1', task):.0f} % on `{task}`" in text


def test_the_reproduction_page():
    text = page("docs/reproduction.md")
    for row in rows_of("docs/paper/gains.csv"):
        paper, value, low, high = (float(row[key]) for key in ("paper", "value", "low", "high"))
        assert f"| {paper:.2f} | {value:.1f} [{low:.1f}, {high:.1f}] |" in text


def test_the_learning_page():
    text = page("docs/learning.md")
    variants = {row.pop("variant"): row for row in rows_of("docs/ablations/general.csv")}
    assert f"reaches {float(variants['untrained']['lsfd-mr']):.0f} % before" in text
    harmless, usual = variants["short without harm to others"], variants["short training"]
    assert all(float(harmless[task]) < float(usual[task]) for task in usual)
    assert lead("lsfd-lmmse", "general", "iwmmse-fast-32") > 0
    assert f"and is {slower('lsfd-lmmse', 'iwmmse-fast-32', 'general'):.0f} times as fast" in text
