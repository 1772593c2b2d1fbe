"""Figures for a paper, and how results are shown."""

import numpy as np
import pytest

import cfenv
from cfenv.leaderboard import plot_quality, plot_ue_se
from tests.support import CFENV, run


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    return folder, cfenv.evaluate("wmmse", "iwmmse-fast", tasks="small", out=folder, progress=False)


def test_the_figures_hold_the_results(scored):
    folder, results = scored
    quality, ues = plot_quality(results), plot_ue_se(folder, "small")
    names = [text.get_text() for text in quality.legends[0].texts]
    assert (names[:2], names[-2]) == (["iwmmse-fast", "wmmse"], "the classical front")
    task = results[0].tasks["small"]
    point = [task.time_ratio, 100 * task.mean / np.mean(task.reference)]
    assert quality.axes[0].lines[3].get_xydata().tolist() == [pytest.approx(point)]
    assert tuple(ues.axes[0].lines[1].get_xdata()) == task.ue_quantiles
    assert quality._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="unknown task 'smal'"):
        plot_quality(results, "smal")


def test_the_command_writes_pdf_and_png(scored):
    folder, _ = scored
    assert run(*CFENV, "figures", folder, "--policy", "wmmse").returncode == 0
    files = {path.name: path.read_bytes() for path in (folder / "figures").glob("quick*")}
    assert {name: data[:4] for name, data in files.items()} == {
        f"quick.small.{figure}.{kind}": start
        for figure in ("quality", "ue-se")
        for kind, start in (("pdf", b"%PDF"), ("png", b"\x89PNG"))
    }
    assert b"Type3" not in files["quick.small.quality.pdf"]


def test_results_print_briefly_and_a_notebook_shows_intervals(scored):
    _, results = scored
    assert str(results).splitlines() == [str(result) for result in results]
    assert len(repr(results)) + len(repr(results[:2])) < 350
    percent = cfenv.benchmark.summarize(results[0].tasks["small"]).percent
    low, high = np.floor(10 * percent.low) / 10, np.ceil(10 * percent.high) / 10
    assert f"{percent.value:.1f} [{low}, {high}]" in results._repr_html_()
