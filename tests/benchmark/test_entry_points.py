"""The same policy goes through every entry point, and must mean the same in each."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import cfenv
from cfenv.benchmark.drops import Drop
from cfenv.benchmark.runner import SavedJournal
from cfenv.datasets import load_dataset, write_dataset
from cfenv.support.files import locked
from cfenv_agents.training import train
from tests.support import CFENV, ENV, run

SMALL = {"num_aps": 6, "num_ues": 4, "ue_antennas": 2}
QUIET = {"drops": 2, "progress": False}


def scores_everywhere(policy, task, folder):
    """By entry point, the scores on the first two validation drops, or on two training drops."""
    env = cfenv.CellFreeUplinkEnv(task)
    act, drops = cfenv.load_policy(policy, env), [Drop(task, "validation", i, 8) for i in (0, 1)]
    (result,) = cfenv.evaluate(policy, tasks={"t": task}, split="validation", **QUIET)
    (traces,) = cfenv.convergence(policy, task=task, **QUIET).traces.values()
    write_dataset(folder, task, policy=policy, **QUIET)
    taught = load_dataset(folder)[:]["score"]
    np.testing.assert_allclose(taught, [env.score(act(env.reset(seed=s)[0])) for s in (0, 1)], 1e-5)
    return {
        "load_policy": [drop.score(act(drop.observation()))[0] for drop in drops],
        "evaluate": result.tasks["t"].runs[0].scores,
        "sweep": cfenv.sweep(policy, task=task, over={"num_aps": [6]}, **QUIET).scores[0],
        "convergence": [trace.values[-1] for trace in traces],
    }


@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("gradient", "lsfd-mr"),
        ("gradient", "fronthaul"),
        ("gradient", "joint-pilots"),
        ("iwmmse", "pilot-choice"),
        ("iwmmse-fast", "max-min"),
        ("best-classical", "downlink-max-min"),
        ("best-learned", "lsfd-mr"),
    ],
)
def test_a_name_means_the_same_everywhere(name, config, tmp_path):
    changes = {"receiver": "downlink-mr"} if "downlink" in config else {}
    sizes = {"num_aps": 6, "num_ues": 4} | ({"num_pilots": 2} if "pilot-" in config else {})
    found = scores_everywhere(name, cfenv.load_task(config, **sizes, **changes), tmp_path)
    for where, scores in found.items():
        np.testing.assert_allclose(scores, found["evaluate"], 2e-3, err_msg=where)


def one_update(problem):
    return problem.minimize(problem.quadratic_model(problem.default()))


def plain(problem):
    yield one_update(problem)


def in_place(problem):
    precoders = one_update(problem)
    yield precoders
    precoders *= 0


def in_a_dict(problem):
    chosen = {"precoders": torch.tensor(one_update(problem))}
    yield chosen
    chosen["precoders"] *= 0


def needing_gradients(problem):
    yield torch.tensor(one_update(problem), requires_grad=True)


def as_a_view(problem):
    yield torch.tensor(one_update(problem)).mH.resolve_conj().mH


@pytest.mark.parametrize("solver", [in_place, in_a_dict, needing_gradients, as_a_view])
def test_an_iterate_counts_as_it_was_when_yielded(solver, tmp_path):
    task = cfenv.load_task(**SMALL)
    expected = cfenv.sweep(plain, task=task, over={"num_aps": [6]}, **QUIET).scores[0]
    for where, scores in scores_everywhere(solver, task, tmp_path).items():
        np.testing.assert_allclose(scores, expected, 1e-5, err_msg=where)


def test_a_leader_is_one_that_plays_the_environments_observation():
    env = gym.make(ENV, config="local", observation="compact")
    policy = cfenv.load_policy("best-classical", env)
    assert env.action_space.contains(policy(env.reset(seed=0)[0]))
    with pytest.raises(cfenv.UnsupportedTask, match=r"model-net, declines.*observation='full'"):
        cfenv.load_policy("best-learned", env)


@pytest.mark.parametrize("is_declared", [False, True])
def test_a_function_plays_the_downlinks_ranked_action(is_declared):
    def mine(env):
        assert env.unwrapped.task.action == "ranked"
        return lambda _: np.zeros(env.action_space.shape)

    ranked = cfenv.load_task("downlink", receiver="downlink-mr", action="ranked")
    if is_declared:
        mine.action = "ranked"
    task = ranked.replace(action="powers") if is_declared else ranked
    (result,) = cfenv.evaluate(mine, tasks={"t": task}, split="validation", **QUIET)
    drop = Drop(ranked, "validation", 0, 1)
    zeros = drop.start()[0].translated(0, np.zeros(ranked.action_size), ranked)
    assert result.tasks["t"].runs[0].scores[0] == pytest.approx(drop.score(zeros)[0], 1e-5)


def test_the_command_line_passes_a_checkpoint_to_a_factory(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import numpy as np\n"
        "def load(env, path):\n    return lambda _: np.full(env.action_space.shape, "
        "np.load(path))\n"
    )
    for seed in (0, 1):
        np.save(tmp_path / f"{seed}.npy", 0.1 * seed)
    words = "mine:load=0.npy mine:load=1.npy --as-seeds --name mine --task small --drops 3 --out o"
    done = run(*CFENV, "evaluate", *words.split(), "--keep-actions", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (file,) = (tmp_path / "o").glob("*.json")
    own = cfenv.benchmark.load_result(file).tasks["small"]
    assert own.runs[0].scores == own.no_precoding != own.runs[1].scores
    assert (len(own.reference), cfenv.benchmark.verify(file)) == (3, [])


def scaled(factor):
    def solver(problem):
        yield factor * problem.default()

    return solver


@pytest.mark.parametrize("entry", ["evaluate", "sweep", "convergence"])
def test_a_resumed_run_never_mixes_two_closures(entry, tmp_path, monkeypatch, capsys):
    def scores(factor, out):
        options = {"drops": 20, "out": tmp_path / out, "progress": False}
        if entry == "evaluate":
            return cfenv.evaluate(scaled(factor), tasks="small", **options)[0].tasks["small"].mean
        if entry == "sweep":
            swept = cfenv.sweep(scaled(factor), task="small", over={"num_aps": [4]}, **options)
            return swept.rows[0]["score"]
        return [
            row["value"] for row in cfenv.convergence(scaled(factor), task="small", **options).rows
        ]

    write = SavedJournal.write
    with monkeypatch.context() as patch:
        patch.setattr(SavedJournal, "write", lambda *given: (write(*given), 1 / 0))
        with pytest.raises(ZeroDivisionError):
            scores(1, "resumed")
    assert scores(0.1, "resumed") == scores(0.1, "fresh")
    assert capsys.readouterr().err.count("starting afresh") == 1
    assert not [*(tmp_path / "resumed").rglob(".*")]


def test_two_trainings_never_share_a_folder(tmp_path):
    with (
        locked(tmp_path / "policy.safetensors"),
        pytest.raises(FileExistsError, match="another run is"),
    ):
        train("gnn", "small", tmp_path, overwrite=True)
    assert not [*tmp_path.iterdir()]


def test_every_timed_run_marks_a_busy_machine(monkeypatch):
    monkeypatch.setattr("cfenv.benchmark.jobs._LEAST_WAIT", -1)
    monkeypatch.setattr("cfenv.benchmark.jobs._BUSY_SHARE", -1)
    with pytest.warns(Warning, match="this machine was busy") as said:
        marks = [
            cfenv.evaluate("wmmse", tasks="small", **QUIET)[0].tasks["small"].was_busy,
            cfenv.sweep("wmmse", task="small", over={"num_aps": [4]}, **QUIET).rows[0]["was_busy"],
            cfenv.convergence("wmmse", task="small", **QUIET).was_busy,
        ]
    assert (marks, len(said)) == ([True] * 3, 3)
