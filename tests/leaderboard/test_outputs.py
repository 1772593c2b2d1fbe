import csv
import json
import os
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import cfenv
from cfenv.benchmark import Result
from cfenv.benchmark.results import result_path
from cfenv.leaderboard import boards_of, read_results, write_leaderboard
from cfenv.leaderboard.board import Board
from tests.support import CFENV, ROOT, run, task_result

HOSTILE = "=1+1 <script>window.ran=1</script> a|b $x_$ \\input{x} [l](u)\n日本"
REFERENCE = np.linspace(5, 20, 30)


def store(folder, policy, share, fingerprint="aaaa", tasks=("one", "two")):
    result = Result(
        policy=policy,
        suite="mine",
        suite_source="mine.toml",
        suite_fingerprint=fingerprint,
        suite_tasks=["one", "two"],
        package_version="0",
        command="",
        hardware={},
        tasks={task: task_result([share * REFERENCE], REFERENCE) for task in tasks},
    )
    result.save(result_path(folder, policy, fingerprint, *tasks))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("board")
    store(path, HOSTILE, 0.9)
    store(path, "best", 1.05)
    store(path, "_partial", 0.95, tasks=["two"])
    store(path, "other version", 2, fingerprint="bbbb")
    write_leaderboard(path)
    return path


def test_versions_are_never_ranked_together(folder):
    ours, other = write_leaderboard(folder)
    assert list(ours.summaries["two"]) == ["best", "_partial", HOSTILE]
    assert list(other.summaries["two"]) == ["other version"]
    assert [row[1].text for row in ours.overview.rows] == ["105.0", "90.0", "–"]
    assert "105.00 % of I-WMMSE, by best" in ours.task_table("one").note


def test_a_name_stays_text(folder):
    with (folder / "leaderboard.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert (rows[1]["policy"], rows[1]["percent"]) == ("'" + HOSTILE.replace("\n", " "), "90.0")
    markdown = (folder / "leaderboard.md").read_text("utf-8")
    assert (
        r"&lt;script&gt;window.ran=1&lt;/script&gt; a\|b \$x\_\$ \\input{x} \[l\](u) " in markdown
    )
    latex = (folder / "leaderboard.tex").read_text("utf-8")
    assert r"a\textbar{}b \$x\_\$ \textbackslash{}input\{x\}" in latex


@pytest.fixture(scope="module")
def browser():
    executable = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if executable is None:
        pytest.skip("needs Chromium or Chrome on the PATH")
    with sync_playwright() as playwright:
        # Every name fails to resolve, so the browser itself contacts nothing.
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=executable, args=flags)


def test_the_page_in_a_browser(browser, folder):
    page, requests, errors = browser.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    url = (folder / "leaderboard.html").as_uri()
    page.goto(url)
    page.locator("summary:visible", has_text="All tasks").click()
    table = page.locator("details[open] table")
    names = table.locator("tbody td:first-child")
    assert names.all_text_contents() == ["best", HOSTILE, "_partial"]
    table.get_by_role("button", name="two").click()
    assert names.all_text_contents() == ["best", "_partial", HOSTILE]
    for _ in range(2):
        table.get_by_role("button", name="IQM").click()
    assert names.all_text_contents() == [HOSTILE, "best", "_partial"]
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 4
    assert page.evaluate("window.ran") is None
    assert ([each for each in requests if not each.startswith("data:")], errors) == ([url], [])


@pytest.mark.long
@pytest.mark.parametrize("width", [390, 1280])
def test_our_page_opens_with_the_learners_and_shows_one_suite_at_a_time(browser, width):
    page = browser.new_page(viewport={"width": width, "height": 800})
    page.goto((ROOT / "leaderboard" / "leaderboard.html").as_uri())
    shown = page.locator("section h2:visible")
    assert page.locator("table").first.bounding_box()["y"] < 400
    assert page.locator("h2").first.text_content() == "Learners on learning-v1"
    assert [each.locator("tbody tr").count() for each in page.locator("table:visible").all()] == [
        10,
        12,
    ]
    assert page.locator("img:visible").count() == 1
    assert shown.text_content().startswith("main-v1")
    assert page.evaluate("document.documentElement.scrollHeight") < 5000
    assert (ROOT / "leaderboard" / "leaderboard.html").stat().st_size < 2e6
    page.get_by_role("link", name="traffic-v1").click()
    page.locator("summary", has_text="battery").click()
    assert shown.text_content().startswith("traffic-v1")
    assert page.locator("details[open] td", has_text="max-weight").is_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == width


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 1, "pol', "truncated"),
        ("[1]", "not a result"),
        ('{"format_version": 9}', "upgrade"),
    ],
)
def test_a_bad_result_file(tmp_path, text, message):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(ValueError, match=f"bad.json.*{message}"):
        write_leaderboard(tmp_path)


def test_one_name_twice_on_a_task(tmp_path):
    store(tmp_path, "mine", 1)
    store(tmp_path, "mine", 1, tasks=["one"])
    with pytest.raises(ValueError, match="two results hold 'mine'"):
        write_leaderboard(tmp_path)


def cut_down(task):
    best = np.argsort(np.divide(task["runs"][0]["scores"], task["reference"]))[-4:]
    for holder, key in ((task["runs"][0], "scores"), (task, "reference"), (task, "no_precoding")):
        holder[key] = np.take(holder[key], best).tolist()


def cut_down_and_repeat(task):
    cut_down(task)
    for holder, key in ((task["runs"][0], "scores"), (task, "reference"), (task, "no_precoding")):
        holder[key] *= 10


@pytest.mark.parametrize("suite_is_at_hand", [True, False])
@pytest.mark.parametrize(
    "edit",
    [
        cut_down,
        cut_down_and_repeat,
        lambda task: task.update(reference=[0.9 * score for score in task["reference"]]),
        lambda task: task.update(time_ratio=task["time_ratio"] / 10),
        lambda task: task["fifth_percentile"].update(value=5, high=5),
    ],
)
def test_only_complete_results_on_the_same_drops_are_ranked(
    tmp_path, suite, edit, suite_is_at_hand
):
    honest = ["random"] if suite_is_at_hand else ["random", "no-precoding"]
    cfenv.evaluate("eigenbeam", *honest, suite=suite, tasks="small", out=tmp_path, progress=False)
    (path,) = tmp_path.glob("eigenbeam.*.json")
    fields = json.loads(path.read_text())
    edit(fields["tasks"]["small"])
    path.write_text(json.dumps(fields))
    if not suite_is_at_hand:
        suite.unlink()
    with pytest.warns(UserWarning, match="eigenbeam is left out of small"):
        (board,) = boards_of(read_results(tmp_path))
    assert set(board.summaries["small"]) == set(honest)
    assert "eigenbeam is left out" in board.task_table("small").note


def test_a_name_in_another_script_prints_on_a_cp1252_console(folder):
    console = {"env": {**os.environ, "PYTHONIOENCODING": "cp1252"}, "encoding": "cp1252"}
    done = run(*CFENV, "leaderboard", folder, **console)
    assert (done.returncode, r"\u65e5\u672c" in done.stdout) == (0, True)


def test_the_best_known_score_is_never_under_the_references():
    board = Board(
        "suite", "0", ("task",), {"task": {"a": task_result([0.9 * REFERENCE], REFERENCE)}}
    )
    assert "100.00 % of I-WMMSE, by I-WMMSE" in board.task_table("task").note
