import ast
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
sys.modules.update(torch=None, safetensors=None, pettingzoo=None, distributed=None)
import importlib, cfenv
for attempt in (
    lambda: cfenv.load_policy("gnn", cfenv.CellFreeUplinkEnv()),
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
    assert not imported & {"cfenv_baselines", "cfenv_agents", "baselines", "agents"}
