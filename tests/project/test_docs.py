"""The manual's examples run, its links lead somewhere, and its figures are the committed ones."""

import csv
import doctest
import re
import shlex
import shutil
import sys

import pytest

import cfenv
from tests.support import CFENV, DATA, ROOT, python, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A comment before a block marks one that takes minutes or needs a cluster.
BLOCK = re.compile(r"^(<!-- not run.*\n)?```(\w+)\n((?s:.*?))^```", re.MULTILINE)


def blocks(page):
    return [
        (kind, text)
        for skipped, kind, text in BLOCK.findall(page.read_text("utf-8"))
        if not skipped
    ]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_a_pages_examples(page, tmp_path):
    """A block that opens with `# name.ext` is a file. Other Python blocks form one script."""
    shutil.copy(DATA / "plain.mat", tmp_path / "drop.mat")
    script, commands = "", []
    for kind, text in blocks(page):
        if named := re.match(r"# (\w+\.\w+)\n", text):
            (tmp_path / named[1]).write_text(text, "utf-8")
        elif kind == "python":
            script += text
        elif kind == "sh":
            commands += [shlex.split(line, comments=True) for line in text.splitlines()]
    if script:
        python(script, cwd=tmp_path)
    for command in commands:
        if command[:1] == ["cfenv"]:
            done = run(*CFENV, *command[1:], cwd=tmp_path)
            assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_learns(example, tmp_path):
    done = run(sys.executable, example, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    before, after = map(float, re.findall(r"([\d.]+) bit/s/Hz", done.stdout))
    assert after > 1.04 * before


def test_docstrings():
    assert doctest.testmod(cfenv.radio.scenario) == (0, 1)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_task_field_is_documented():
    text = (ROOT / "docs" / "environment.md").read_text("utf-8")
    assert [name for name in cfenv.Task.model_fields if f"`{name}`" not in text] == []


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_reproduction_page_quotes_the_committed_gains():
    text = (ROOT / "docs" / "reproduction.md").read_text("utf-8")
    for row in rows_of(ROOT / "docs" / "paper" / "gains.csv"):
        paper, value, low, high = (float(row[key]) for key in ("paper", "value", "low", "high"))
        assert f"| {paper:.2f} | {value:.1f} [{low:.1f}, {high:.1f}] |" in text


def test_the_readme_quotes_the_committed_leaderboard():
    board = rows_of(ROOT / "leaderboard" / "leaderboard.csv")
    percents = {(row["policy"], row["task"]): f"{float(row['percent']):.1f}" for row in board}
    lines = re.search(r"^\| policy .*?\n\n", (ROOT / "README.md").read_text("utf-8"), re.S | re.M)
    header, _, *rows = (re.findall(r"[\w.–-]+", line) for line in lines[0].strip().splitlines())
    for policy, *cells in rows:
        assert cells == [percents.get((policy, task), "–") for task in header[1:]]
