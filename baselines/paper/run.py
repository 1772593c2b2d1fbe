"""Simulate what some figures need, and write each as PNG, PDF and CSV."""

import os
from collections.abc import Sequence
from pathlib import Path

from cfenv.benchmark.runner import Runner, SavedJournal
from cfenv.support.figures import render
from cfenv.support.text import csv_text
from cfenv.support.validation import unknown, whole_number

from .drawing import Row
from .figures import FIGURES
from .measurements import FULL, QUICK, collect, simulations

_SUFFIXES = ("csv", "png", "pdf")


def reproduce(
    figures: Sequence[str] = (),
    out: str | os.PathLike[str] = "figures",
    *,
    quick: bool = False,
    drops: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, list[Row]]:
    """Write the named figures, or all, and give their rows. The same call resumes."""
    for name in figures:
        if name not in FIGURES:
            raise unknown("figure", name, FIGURES)
    chosen = {name: FIGURES[name] for name in figures or FIGURES}
    folder, effort = Path(out), QUICK if quick else FULL
    if drops is not None:
        count = whole_number("drops", drops, 2)
        effort = effort._replace(drops=count, default_drops=count)
    jobs = simulations((point for figure in chosen.values() for point in figure.points), effort)
    paths = [folder / f"{name}.{suffix}" for name in chosen for suffix in _SUFFIXES]
    journal = SavedJournal(folder, ["reproduce", list(chosen), effort, len(jobs)], overwrite)
    with journal.claim(paths):
        done = Runner(out, overwrite, workers, scheduler, progress).run("simulating", jobs, journal)
        rates = collect(jobs, [each.output for each in done])
        tables = {name: list(figure.rows(rates, effort)) for name, figure in chosen.items()}
        for name, rows in tables.items():
            journal.publish(folder / f"{name}.csv", _csv(rows).encode())
            picture = chosen[name].draw(rows)
            for kind in ("png", "pdf"):
                journal.publish(folder / f"{name}.{kind}", render(picture, kind, dpi=120))
    return tables


def _csv(rows: list[Row]) -> str:
    cells = [[float(f"{v:.6g}") if isinstance(v, float) else v for v in r.values()] for r in rows]
    return csv_text([list(rows[0]), *cells])
