import ast
import importlib
import re
import tomllib

import pytest

import cfenv
from tests.support import ROOT, python

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
FOLDERS = PROJECT["tool"]["setuptools"]["package-dir"]


def test_a_first_step_loads_neither_torch_nor_matplotlib():
    code = """
import sys, cfenv, gymnasium as gym
env = gym.make("CellFreeUplink-v0"); env.reset(); env.step(env.action_space.sample())
print(sorted({"torch", "matplotlib", "cfenv_baselines", "cfenv_agents"} & sys.modules.keys()))
"""
    assert python(code).strip() == "[]"


def test_a_missing_extra_is_named():
    code = """
import sys
sys.modules.update(torch=None, pettingzoo=None, distributed=None)
import importlib, cfenv
for attempt in (
    lambda: cfenv.support.plugins.load("trainers", "ppo"),
    lambda: cfenv.differentiable,
    lambda: importlib.import_module("cfenv.envs.multiagent"),
    lambda: cfenv.evaluate("random", tasks="small", scheduler="127.0.0.1:1", progress=False),
):
    try:
        attempt()
    except ImportError as error:
        print(str(error).split("needs the ")[1].split()[0])
"""
    assert python(code).split() == ["'agents'", "'agents'", "'multiagent'", "'cluster'"]


def test_the_graph_policies_and_the_scheduler_play_without_torch():
    code = """
import sys
sys.modules.update(torch=None, stable_baselines3=None)
import cfenv, gymnasium as gym
for name in ("no-precoding", "gnn", "unfolded", "ppo", "sac", "general"):
    env = gym.make("CellFreeUplink-v0")
    print(env.step(cfenv.load_policy(name, env)(env.reset(seed=0)[0]))[1])
env = gym.make("CellFreeTraffic-v0")
env.step(cfenv.load_policy("scheduler", env)(env.reset(seed=0)[0]))
"""
    plain, *learned = map(float, python(code).split())
    assert min(learned) > plain


def test_every_package_is_listed():
    found = {
        ".".join([name, *file.parent.relative_to(ROOT / folder).parts])
        for name, folder in FOLDERS.items()
        for file in (ROOT / folder).rglob("__init__.py")
    }
    assert found == set(PROJECT["tool"]["setuptools"]["packages"])
    assert cfenv.__version__ == PROJECT["project"]["version"]
    assert f"\nversion: {cfenv.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("folder", ["cfenv", "baselines", "agents"])
def test_imports_run_one_way(folder):
    imported = set()
    for file in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    assert "cfenv" in imported
    # The scheduler builds on a baseline's rule.
    allowed = {"cfenv_baselines"} if folder == "agents" else set()
    assert imported & {"cfenv_baselines", "cfenv_agents", "baselines", "agents"} <= allowed


# A package may import only from itself and from those before it.
LAYERS = """version support formulas kernels channels objectives receivers solvers io tasks envs
traffic downlink simple differentiable benchmark datasets leaderboard cli""".split()  # noqa: SIM905


def named_packages(file):
    """Those of cfenv in any import, also in a function or for types, or in `import_module`."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            names = [each.value for each in node.args if isinstance(each, ast.Constant)]
        else:
            continue
        yield from (f"{name}.".split(".")[1] for name in names if name.split(".")[0] == "cfenv")


def test_no_import_runs_against_the_flow():
    assert {file.parent.name for file in ROOT.glob("cfenv/*/**/__init__.py")} == {*LAYERS[1:]}
    assert len(LAYERS[1:]) <= 18
    against = [
        f"{file.relative_to(ROOT)} imports {package or 'cfenv'}"
        for file in ROOT.glob("cfenv/*/*.py")
        for package in named_packages(file)
        if package not in LAYERS[: LAYERS.index(file.parent.name) + 1]
    ]
    assert against == []


def test_the_environments_never_load_a_baseline():
    code = """
import sys, cfenv
env = cfenv.CellFreeUplinkEnv("pilot-choice"); env.reset(); env.step(env.action_space.sample())
print("cfenv_baselines" in sys.modules)
"""
    assert python(code).strip() == "False"


def test_a_parts_name_is_compared_nowhere():
    names = [*map(repr, (*cfenv.receivers.RECEIVERS, "still", "exact")), "Still.name", "Exact.name"]
    compared = [
        f"{file}:{node.lineno}"
        for folder in ("cfenv", "baselines", "agents")
        for file in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.Compare) and "paper" not in file.parts
        if any(name in ast.unparse(node) for name in names)
    ]
    assert compared == []


PUBLIC = {
    ".".join([name, *file.relative_to(ROOT / folder).with_suffix("").parts]).removesuffix(
        ".__init__"
    )
    for name, folder in FOLDERS.items()
    for file in (ROOT / folder).rglob("*.py")
    if "\n__all__ = " in file.read_text("utf-8")
}


def test_the_reference_holds_each_public_name_once_and_no_other():
    prose, shown = (ROOT / "docs/api.md").read_text("utf-8"), []
    for name, key in re.findall(r"^- `(cfenv[\w.]*)\.(\w+)` \w.*\.$", prose, re.MULTILINE):
        module = importlib.import_module(name)
        assert key in module.__all__
        shown.append(id(getattr(module, key)))
    assert len(set(shown)) == len(shown)
    missing = [
        f"{module.__name__}.{key}"
        for module in map(importlib.import_module, PUBLIC)
        for key in module.__all__
        if id(getattr(module, key)) not in shown and f"`{module.__name__}.{key}`" not in prose
    ]
    assert set(missing) <= PUBLIC


@pytest.mark.parametrize("file", sorted(ROOT.glob("examples/**/*.py")), ids=lambda file: file.name)
def test_an_example_uses_public_names_only(file):
    used = []
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cfenv"):
            used += [(node.module, alias.name) for alias in node.names]
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in PUBLIC:
            used.append((ast.unparse(node.value), node.attr))
    for module, name in used:
        assert f"{module}.{name}" in PUBLIC or name in importlib.import_module(module).__all__


def test_no_annotation_uses_a_name_that_its_class_defines():
    """From Python 3.14, annotations are evaluated after the class's body, whose names then win."""
    shadowed = []
    for file in (file for folder in FOLDERS.values() for file in (ROOT / folder).rglob("*.py")):
        nodes = ast.walk(ast.parse(file.read_text("utf-8")))
        for kind in (node for node in nodes if isinstance(node, ast.ClassDef)):
            own = {node.name for node in kind.body if isinstance(node, ast.FunctionDef)}
            notes = [
                getattr(n, key, None) for n in ast.walk(kind) for key in ("annotation", "returns")
            ]
            used = {n.id for note in notes if note for n in ast.walk(note) if hasattr(n, "id")}
            shadowed += [f"{kind.name}.{name}" for name in own & used]
    assert shadowed == []
