"""Other people's files run no code, and ours destroy none."""

import json
import shutil

import pytest

import cfenv
from cfenv.leaderboard import write_figures, write_leaderboard
from tests.support import CFENV, run

pytestmark = pytest.mark.long

PARTS = """
import pathlib, cfenv
pathlib.Path("ran").touch()

class Twice(cfenv.Objective):
    name = "twice"
    def value(self, efficiency, weights):
        return 2 * efficiency.sum(-1)

def idle(env):
    return cfenv.load_policy("no-precoding", env)
"""


@pytest.mark.parametrize("field", ["objective = 'theirs:Twice'", "reference = 'theirs:idle'"])
def test_only_the_option_module_imports(field, tmp_path):
    (tmp_path / "theirs.py").write_text(PARTS)
    (tmp_path / "suite.toml").write_text(f"[tasks.small]\ndrops = 2\nfields = {{{field}}}")

    def command(*words):
        (tmp_path / "ran").unlink(missing_ok=True)
        return run(*CFENV, *words, cwd=tmp_path).returncode, (tmp_path / "ran").exists()

    assert command("evaluate", "random", "--suite", "suite.toml", "--out", "out") == (0, True)
    assert command("verify", "out") == (3, False)
    assert command("leaderboard", "out") == (0, False)
    assert command("verify", "out", "--module", "theirs") == (0, True)


def test_a_results_own_fields_import_nothing(tmp_path, monkeypatch, few_drops):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hidden.py").write_text(PARTS)
    cfenv.evaluate("random", tasks={"mine": cfenv.load_task("small")}, out="out", progress=False)
    (path,) = tmp_path.glob("out/*.json")
    fields = json.loads(path.read_text())
    fields["task_fields"]["mine"]["objective"] = "hidden:Twice"
    path.write_text(json.dumps(fields))
    with pytest.raises(ValueError, match="add --module hidden"):
        cfenv.benchmark.verify(path)
    write_leaderboard("out")
    assert not (tmp_path / "ran").exists()


@pytest.fixture
def scored(tmp_path):
    cfenv.evaluate("wmmse", tasks="small", out=tmp_path, progress=False)
    return next(tmp_path.glob("*.json"))


def test_only_a_whole_check_confirms(scored):
    examine = cfenv.benchmark.examine
    assert examine(scored).status == "confirmed"
    assert examine(scored, all_drops=False).status == "not checkable"
    honest = scored.read_text()
    fields = json.loads(honest)
    fields["tasks"]["small"]["runs"][0]["scores"][57] += 1
    scored.write_text(json.dumps(fields))
    assert examine(scored).status == "wrong"
    scored.write_text(honest.replace('"split": "quick"', '"split": "test"'))
    assert examine(scored).faults == ["small: the split is quick, and not test"]


@pytest.mark.parametrize(
    ("write", "name"),
    [(write_leaderboard, "leaderboard.tex"), (write_figures, "figures/quick.small.ue-se.pdf")],
)
def test_only_our_own_outputs_are_replaced(scored, write, name):
    folder, file = scored.parent, scored.parent / name
    write(folder)
    cfenv.evaluate("eigenbeam", tasks="small", out=folder, progress=False)
    before = file.read_bytes()
    write(folder)
    assert file.read_bytes() != before
    file.write_text("my paper")
    with pytest.raises(FileExistsError, match="--overwrite"):
        write(folder)
    assert file.read_text() == "my paper"
    write(folder, overwrite=True)
    assert file.read_bytes() != b"my paper"


def test_actions_without_their_result_are_not_replaced(scored):
    orphan = shutil.move(scored, scored.with_suffix(".actions.npz"))
    with pytest.raises(FileExistsError, match="npz exists"):
        cfenv.evaluate("wmmse", tasks="small", out=scored.parent, progress=False)
    assert orphan.stat().st_size > 0
