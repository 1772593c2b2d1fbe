"""The manual's examples run, its links lead somewhere, and it leaves nothing out."""

import doctest
import importlib
import inspect
import pydoc
import re
import shlex
import shutil
import sys

import pytest

import cfenv
from tests.support import DATA, ROOT, python, run

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]
# A comment before a block marks one that takes minutes or needs a cluster.
BLOCK = re.compile(r"^(<!-- not run.*\n)?```(\w+)\n((?s:.*?))^```", re.MULTILINE)
# One process runs all of a page's commands, which saves the imports.
IN_TURN = """
import sys, cfenv.cli
for sys.argv in {commands}:
    try:
        cfenv.cli.main()
    except SystemExit as stop:
        assert not stop.code, (sys.argv, stop.code)
"""


def blocks(page):
    return [
        (kind, text)
        for skipped, kind, text in BLOCK.findall(page.read_text("utf-8"))
        if not skipped
    ]


@pytest.mark.long
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_a_pages_examples(page, tmp_path):
    """A block that opens with `# name.ext` is a file. Other Python blocks form one script.

    Training is cut short. `test_quoted_figures.py` checks what the pages say of whole runs.
    """
    shutil.copy(DATA / "plain.mat", tmp_path / "drop.mat")
    shutil.copy(DATA / "real" / "textbook.mat", tmp_path)
    script, commands = "", []
    for kind, text in blocks(page):
        if named := re.match(r"# (\w+\.\w+)\n", text):
            (tmp_path / named[1]).write_text(text[named.end() :], "utf-8")
        elif kind == "python":
            script += re.sub(r"\.learn\([\d_]+", ".learn(1000", text)
        elif kind == "sh":
            for line in re.findall("^printf .*", text, re.MULTILINE):
                run("sh", "-c", line, cwd=tmp_path)
            commands += [shlex.split(line, comments=True) for line in text.splitlines()]
    if script:
        python(script, cwd=tmp_path)
    if commands := [command for command in commands if command[:1] == ["cfenv"]]:
        python(IN_TURN.format(commands=commands), cwd=tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_learns(example, tmp_path):
    done = run(sys.executable, example, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    if example.name == "learner.py":
        assert len(example.read_text("utf-8").splitlines()) < 100
        assert float(re.findall(r"([\d.]+) %", done.stdout)[-1]) > 92  # Doing nothing has 84.
    else:
        before, after = map(float, re.findall(r"([\d.]+) bit/s/Hz", done.stdout))
        assert after > 1.04 * before


def test_docstrings():
    assert doctest.testmod(cfenv.channels.scenario) == (0, 1)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_task_field_is_documented():
    text = (ROOT / "docs" / "environment.md").read_text("utf-8")
    assert [name for name in cfenv.Task.model_fields if f"`{name}`" not in text] == []
    text += (ROOT / "docs" / "traffic.md").read_text("utf-8")
    fields = cfenv.traffic.TrafficTask.model_fields
    assert [name for name in fields if f"`{name}`" not in text] == []
    assert [name for name, field in fields.items() if not field.description] == []


def test_help_shows_the_fields_and_not_pydantic():
    text = pydoc.render_doc(cfenv.Scenario, renderer=pydoc.plaintext)
    assert "num_aps: M, the number of access points" in text
    assert "model_dump" not in text
    assert len(text.splitlines()) < 130


@pytest.mark.parametrize(
    "name",
    [
        "cfenv",
        "cfenv.benchmark",
        "cfenv.datasets",
        "cfenv.differentiable",
        "cfenv.traffic",
        "cfenv_baselines",
        "cfenv_baselines.downlink",
    ],
)
def test_public_functions_say_what_they_take_and_return(name):
    module, silent = importlib.import_module(name), []
    for function in filter(inspect.isfunction, (getattr(module, key) for key in module.__all__)):
        signature, text = inspect.signature(function), inspect.getdoc(function)
        wanted = [key for key in signature.parameters if key != "misspelt"]
        wanted += ["Returns"] * (signature.return_annotation is not None)
        silent += [
            (function.__name__, key) for key in wanted if not re.search(rf"\b{key}[:,]", text)
        ]
    assert silent == []


def test_one_page_has_every_published_task_with_its_drops():
    text = (ROOT / "docs" / "tasks.md").read_text("utf-8")
    for name in (name for name in cfenv.support.configs.names("suites") if "quick" not in name):
        assert f"`{name}`" in text
        for task, part in cfenv.benchmark.load_suite(name).tasks.items():
            assert name == "learning-v1" or re.search(rf"`{task}`[^|]* \| {part.drops} \|", text)
    text = (ROOT / "docs" / "learning-v1.md").read_text("utf-8")
    for task, part in cfenv.benchmark.load_suite("learning-v1").tasks.items():
        assert f"| `{task}` | {part.drops} |" in text
