"""`cfenv reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from cfenv.cli.common import Overwrite, Scheduler, Workers, print_table


def reproduce(
    figures: Annotated[
        list[str] | None,
        typer.Argument(
            help="cdf, ap-antennas, ue-antennas, coherence, aps, fading, convergence, fronthaul, "
            "comparison or gains. Default: all."
        ),
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder for the figures.")] = Path("figures"),
    quick: Annotated[
        bool, typer.Option("--quick", help="A few drops and samples: a check, not a result.")
    ] = False,
    drops: Annotated[
        int | None, typer.Option(min=2, help="At each point, if not the usual.")
    ] = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Regenerate the results of Wang et al. (2023). The same command resumes."""
    from . import run  # It loads matplotlib, which other commands should not wait for.

    tables = run.reproduce(
        figures or (),
        out,
        quick=quick,
        drops=drops,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
    )
    if "gains" in tables:
        forms = (
            "{receiver}",
            "{num_aps}, {num_ues}, {ap_antennas}, {ue_antennas}",
            "{fading}",
            "{paper:.2f}",
            "{value:.1f} [{low:.1f}, {high:.1f}]",
        )
        print_table(
            "Gain of I-WMMSE over no precoding, in %",
            ["receiver", "M, K, L, N", "fading", "paper", "ours"],
            [[form.format(**row) for form in forms] for row in tables["gains"]],
            text_columns=3,
        )
    print(f"Wrote {', '.join(tables)} to {out} as PNG, PDF and CSV.")
