"""`cfenv solve`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import cfenv
from cfenv.arrays import Array
from cfenv.cli.options import Overwrite, assignments
from cfenv.cli.tables import print_table
from cfenv.envs.rendering import count_streams
from cfenv.envs.task import fields_of
from cfenv.formulas.algebra import squared_norm
from cfenv.io.variables import check_writable, write_variables

SOLUTION_VERSION = 1
SCORING_SAMPLES = 4096


def solve(
    file: Annotated[Path, typer.Argument(help="A network as .npz, .mat or .csv.")],
    out: Annotated[
        Path | None,
        typer.Option(help="A .npz or .mat file; NAME-precoders in this folder by default."),
    ] = None,
    receiver: Annotated[str, typer.Option(help="lsfd-mr, lsfd-lmmse or centralized.")] = "lsfd-mr",
    policy: Annotated[str, typer.Option(help="The policy that solves it.")] = "iwmmse",
    joint_pilots: Annotated[
        bool, typer.Option("--joint-pilots", help="Let the policy set the pilot precoders too.")
    ] = False,
    noise_dbm: Annotated[
        float | None, typer.Option(help="The noise power, if the gains are not yet over it.")
    ] = None,
    ap_antennas: Annotated[int | None, typer.Option(help="L, if the file lacks it.")] = None,
    ue_antennas: Annotated[int | None, typer.Option(help="N, if the file lacks it.")] = None,
    layout: Annotated[
        str | None, typer.Option(help="links-first or links-last; ap-rows or ue-rows for CSV.")
    ] = None,
    variable: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD=NAME", help="The file's name for a field: correlation=R."),
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Set a field, such as max_power=0.1."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds whatever the file leaves open.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Find precoders for your own network, and print each UE's SE before and after."""
    sizes = {"ap_antennas": ap_antennas, "ue_antennas": ue_antennas}
    reserved = ("path", "noise_dbm", "variables", "layout", "seed")
    fields = assignments("--set", changes, reserved=reserved)
    fields |= {name: size for name, size in sizes.items() if size is not None}
    variables = assignments("--variable", variable, parse=False)
    network = cfenv.load_network(
        file, noise_dbm=noise_dbm, variables=variables, layout=layout, seed=seed, **fields
    )
    suffix = ".mat" if file.suffix.lower() == ".mat" else ".npz"
    out = out or Path(f"{file.stem}-precoders{suffix}")
    check_writable(out, overwrite)

    before, solution = _solve(network, receiver, policy, joint_pilots, seed)
    _print_solution(f"{file.name}: {policy} under {receiver}", network, before, solution)
    variables = {"spectral_efficiency_before": before, **solution}
    if out.suffix.lower() == ".mat":  # MATLAB keeps a matrix in the first two axes.
        variables = {
            name: np.moveaxis(values, (-2, -1), (0, 1)) if values.ndim > 2 else values
            for name, values in variables.items()
        }
    write_variables(out, {"format_version": SOLUTION_VERSION, **variables}, overwrite)
    print(f"Wrote {out}")


def _solve(
    network: cfenv.Network, receiver: str, policy: str, joint_pilots: bool, seed: int
) -> tuple[Array, dict[str, Any]]:
    """The SE without precoding, and the info of the policy's step."""
    task = cfenv.load_task(**fields_of(network), receiver=receiver, joint_pilots=joint_pilots)
    act = cfenv.load_policy(policy, cfenv.CellFreeUplinkEnv(task))
    env = cfenv.CellFreeUplinkEnv(task, samples=SCORING_SAMPLES)
    observation, _ = env.reset(seed=seed, options={"network": network})
    before = env.problem.spectral_efficiency(network.no_precoding())
    info = env.step(act(observation))[-1]
    if env.problem.estimates is not None:
        info["estimates"] = env.problem.estimates
    return before, info


def _print_solution(
    title: str, network: cfenv.Network, before: Array, solution: dict[str, Array]
) -> None:
    after, precoders = solution["spectral_efficiency"], solution["precoders"]
    power, streams = 1000 * squared_norm(precoders), count_streams(precoders, network.max_power)
    rows = [
        [
            str(k),
            str(network.groups[k]),
            f"{before[k]:.4f}",
            f"{after[k]:.4f}",
            f"{power[k]:.1f}",
            str(streams[k]),
        ]
        for k in range(network.num_ues)
    ]
    totals = (f"{network.weights @ values:.4f}" for values in (before, after))
    headings = ["UE", "pilot", "SE before", "SE after", "power (mW)", "streams"]
    print_table(title, headings, [*rows, ["weighted sum", "", *totals, "", ""]])
