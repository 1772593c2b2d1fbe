"""Simulate what some figures need, and write each as PNG, PDF and CSV."""

import os
from collections.abc import Sequence
from pathlib import Path

from cfenv.benchmark.journal import Journal
from cfenv.benchmark.running import run_jobs
from cfenv.support.text import csv_text
from cfenv.support.validation import unknown

from .figures import FIGURES, Row
from .measurements import FULL, QUICK, collect, simulations

_SUFFIXES = ("csv", "png", "pdf")


def reproduce(
    figures: Sequence[str] = (),
    out: str | os.PathLike[str] = "figures",
    *,
    quick: bool = False,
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
    jobs = simulations((point for figure in chosen.values() for point in figure.points), effort)
    journal = Journal(folder, ["reproduce", list(chosen), effort, len(jobs)])
    paths = [folder / f"{name}.{suffix}" for name in chosen for suffix in _SUFFIXES]
    with journal.claim(paths, overwrite):
        rates = collect(jobs, run_jobs(jobs, "simulating", journal, workers, scheduler, progress))
        tables = {name: list(figure.rows(rates, effort)) for name, figure in chosen.items()}
        for name, rows in tables.items():
            with journal.publish(folder / f"{name}.csv") as temporary:
                temporary.write_bytes(_csv(rows).encode())
            picture = chosen[name].draw(rows)
            for suffix, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
                with journal.publish(folder / f"{name}.{suffix}") as temporary:
                    picture.savefig(temporary, format=suffix, dpi=120, metadata=metadata)
        journal.remove()
    return tables


def _csv(rows: list[Row]) -> str:
    cells = [[float(f"{v:.6g}") if isinstance(v, float) else v for v in r.values()] for r in rows]
    return csv_text([list(rows[0]), *cells])
