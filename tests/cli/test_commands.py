import csv
import re
import shutil
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

import cfenv
from cfenv.cli import main
from cfenv_baselines import iwmmse
from cfenv_baselines.paper.figures import FIGURES
from tests.support import CFENV, DATA, ROOT, python, run, some_network


@pytest.fixture
def cli(monkeypatch, tmp_path, capsys):
    """Runs a command in an empty folder, and gives its exit code or message, and its output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["cfenv", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code or 0, "".join(capsys.readouterr())

    return call


def test_both_reference_files_solve_to_the_same_se(cli):
    outputs = [cli("solve", DATA / f"plain.{suffix}") for suffix in ("npz", "mat")]
    problem = cfenv.make_problem(cfenv.load_network(DATA / "plain.npz"))
    expected = iwmmse(problem)
    for code, text in outputs:
        assert code == 0
        assert f"{expected.history[0]:.4f}" in text
        assert f"{expected.objective:.4f}" in text
    ours, matlab = np.load("plain-precoders.npz"), loadmat("plain-precoders.mat")
    assert_allclose(matlab["precoders"].transpose(2, 0, 1), ours["precoders"], atol=1e-9)
    assert_allclose(problem.spectral_efficiency(ours["precoders"]), ours["spectral_efficiency"])
    assert "--overwrite" in cli("solve", DATA / "plain.mat")[0]


@pytest.mark.parametrize(
    "options",
    [
        ["--receiver", "centralized", "--set", "max_power=0.1"],
        ["--receiver", "lsfd-lmmse", "--ue-antennas", 2],
        ["--joint-pilots", "--policy", "gradient"],
    ],
)
def test_solving_a_table(cli, options):
    assert cli("solve", DATA / "positions.csv", "--out", "out.npz", *options)[0] == 0
    out = np.load("out.npz")
    assert (out["spectral_efficiency"] - out["spectral_efficiency_before"]) @ [1.5, 1, 0.5] > 0


def test_solve_says_what_it_read_assumed_and_left_unused(cli):
    code, text = cli("solve", DATA / "real" / "textbook.mat")
    read, assumed, unused = re.search("Read:(.*)Assumed:(.*)Unused:(.*)", text, re.S).groups()
    assert (code, "3.8024" in text) == (0, True)
    assert "p: power limits in mW" in read
    assert "equal priorities" in assumed
    assert "D_small" in unused
    options = ("--clusters", "all", "--objective", "max-min", "--policy", "power-control")
    code, text = cli("solve", DATA / "real" / "textbook.mat", *options, "--out", "fair.npz")
    assert (code, "least SE" in text, "the file's clusters" in text) == (0, True, True)
    assert np.ptp(np.load("fair.npz")["spectral_efficiency"]) < 0.01


def test_solve_averages_the_centralized_receiver_over_blocks(cli):
    command = "solve", DATA / "plain.npz", "--receiver", "centralized", "--out"
    assert "one random coherence block" in cli(*command, "one.npz")[1]
    text = cli(*command, "many.npz", "--blocks", 200)[1]
    one, many = np.load("one.npz"), np.load("many.npz")
    assert_allclose(many["precoders"][0], one["precoders"])
    assert f"{many['spectral_efficiency'].sum(1).mean():.4f}" in text
    network = cfenv.load_network(DATA / "plain.npz")
    problems = (cfenv.make_problem(network, "centralized", seed=seed) for seed in range(1, 400))
    mean = np.mean([problem.objective(network.no_precoding()) for problem in problems])
    assert many["spectral_efficiency_before"].sum(1).mean() == pytest.approx(mean, rel=0.05)


def test_evaluate_verify_and_leaderboard(cli, suite, tmp_path):
    code, text = cli(
        "evaluate", "wmmse", "eigenbeam", "--suite", suite, "--out", "r", "--keep-actions"
    )
    assert (code, text.count("% of I-WMMSE, by")) == (0, 2)
    assert cli("verify", "r")[1].count("verified") == 2
    assert "IQM" in cli("leaderboard", "r")[1]
    assert {p.suffix for p in tmp_path.glob("r/leaderboard.*")} == {".md", ".csv", ".tex", ".html"}


def test_a_failing_policy_fails_the_command(cli, suite, tmp_path):
    (tmp_path / "broken_policy.py").write_text("def make(env):\n    return lambda seen: 1 / 0\n")
    code, text = cli("evaluate", "broken_policy:make", "--suite", suite)
    assert code == 1
    assert "failed on small, drop 0: ZeroDivisionError" in text


def test_list(cli):
    code, text = cli("list")
    assert code == 0
    assert all(name in text for name in ("joint-pilots", "core-v1", "iwmmse-fast", "ppo-mlp"))


@pytest.mark.long
def test_reproduce_quickly(cli, tmp_path):
    assert cli("reproduce", "--quick")[0] == 0
    written = {path.name for path in (tmp_path / "figures").iterdir()}
    assert written == {f"{name}.{suffix}" for name in FIGURES for suffix in ("png", "pdf", "csv")}
    with (tmp_path / "figures" / "ap-antennas.csv").open() as file:
        rows = list(csv.DictReader(file))
    exact, sampled = (
        [float(row["value"]) for row in rows if row["receiver"] == name]
        for name in ("lsfd-mr", "lsfd-mr-monte-carlo")
    )
    assert len(exact) == 12
    assert_allclose(sampled, exact, rtol=0.1)
    assert "--overwrite" in cli("reproduce", "fronthaul")[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["evaluate", "iwmse"], "did you mean 'iwmmse'"),
        (["evaluate", "nowhere:make"], "cannot be imported"),
        (["evaluate", "math:sqrt"], "A factory takes an environment"),
        (["evaluate", "model.zip"], "does not exist"),
        (["evaluate", "iwmmse", "--suite", "core"], "did you mean 'core-v1'"),
        (["evaluate", "iwmmse", "--suite", "core-v1", "--task", "smal"], "did you mean 'small'"),
        (["evaluate", "iwmmse", "wmmse", "--name", "x"], "--as-seeds"),
        (["leaderboard", "."], "holds no results"),
        (["verify", "nothing.json"], "is not a file"),
        (["solve", "drop.pdf"], "suffix"),
        (["solve", DATA / "plain.mat", "--out", "x.txt"], "use .npz or .mat"),
        (["solve", DATA / "plain.mat", "--set", "power"], "NAME=VALUE"),
        (["solve", DATA / "plain.mat", "--set", "seed=1"], "cannot change seed"),
        (["train", "gnn", "--out", "x", "--set", "task=haar"], "cannot change task"),
        (["train", "gnm", "--out", "x"], "did you mean 'gnn'"),
        (["train", "gnn", "--out", "x", "--set", "round=1"], "did you mean 'rounds'"),
        (["reproduce", "cfd"], "did you mean 'cdf'"),
    ],
)
def test_bad_input_ends_in_one_message(cli, arguments, message):
    code, _ = cli(*arguments)
    assert code.startswith("error: ")
    assert message in code


def test_each_drop_keeps_its_own_number_of_pilots(cli, tmp_path):
    networks = [some_network(0, (3, 4, 2, 2), pilots=p) for p in ([0, 1, 2, 3], [0, 0, 1, 1])]
    networks = [each.replace(coherence_length=20) for each in networks]
    cfenv.save_networks(networks, tmp_path / "two.npz")
    assert cli("solve", "two.npz", "--decide", "pilots")[0] == 0
    found = np.load(tmp_path / "two-precoders.npz")["spectral_efficiency"][1]
    expected = iwmmse(cfenv.make_problem(networks[1])).objective
    assert found @ networks[1].weights == pytest.approx(expected, rel=1e-4)
    assert "--drop" in cli("solve", "two.npz", "--decide", "pilot_matrices", "--overwrite")[0]
    env = cfenv.CellFreeUplinkEnv(networks=tmp_path / "two.npz", decisions=("precoders", "pilots"))
    with pytest.raises(ValueError, match="with the same number"):
        env.reset(options={"network": networks[1]})


def test_a_result_with_a_users_part_is_verified_with_its_module(tmp_path):
    shutil.copy(ROOT / "examples" / "parts" / "satisfaction.py", tmp_path)
    task = "cfenv.load_task('small', objective=satisfaction.Satisfaction)"
    python(
        f"import cfenv, satisfaction; cfenv.evaluate('wmmse', tasks={{'t': {task}}}, out='r')",
        cwd=tmp_path,
    )
    assert run(*CFENV, "verify", "r", cwd=tmp_path).returncode == 3
    assert run(*CFENV, "verify", "r", "--module", "satisfaction", cwd=tmp_path).returncode == 0
