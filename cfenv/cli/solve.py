"""`cfenv solve`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from cfenv.arrays import Array
from cfenv.benchmark.entrants import Entrant
from cfenv.cli.options import Overwrite, assignments
from cfenv.cli.tables import print_table
from cfenv.disk.variables import check_writable, write_variables
from cfenv.envs.rendering import count_streams
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.slips import as_action
from cfenv.envs.task import Task, fields_of, load_task
from cfenv.formulas.algebra import squared_norm
from cfenv.importers.contents import EVERY_AP_SERVES
from cfenv.importers.request import OPTIONS
from cfenv.io.networks import NetworkFile
from cfenv.leaderboard.formats import one_line
from cfenv.radio.network import Network
from cfenv.validation import check_memory, unknown

# Version 2 is written only for many blocks, which give every array a further axis.
SOLUTION_VERSION = 1
MANY_BLOCKS_VERSION = 2
SCORING_SAMPLES = 4096
_CLUSTERS = ("given", "all", "user-centric")


def _reading(help: str, **more: Any) -> Any:
    return typer.Option(help=help, rich_help_panel="Reading the file", **more)


def solve(
    file: Annotated[
        Path, typer.Argument(help="Correlations, channel samples, gains or positions.")
    ],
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
        float | None, _reading("The noise power, if the gains are not yet divided by it.")
    ] = None,
    ap_antennas: Annotated[
        int | None, _reading("The antennas at each AP, if the file lacks that.")
    ] = None,
    ue_antennas: Annotated[
        int | None, _reading("The antennas at each UE, if the file lacks that.")
    ] = None,
    layout: Annotated[
        str | None, _reading("links-first or links-last; for gains, ap-rows or ue-rows.")
    ] = None,
    variable: Annotated[
        list[str] | None,
        _reading("The file's name for a field: correlation=R.", metavar="FIELD=NAME"),
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Set a field, such as max_power=0.1."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds whatever the file leaves open.")] = 0,
    overwrite: Overwrite = False,
    objective: Annotated[str, typer.Option(help="sum, max-min or proportional-fair.")] = "sum",
    clusters: Annotated[
        str, typer.Option(help="given: the file's, if any. Or all, or user-centric.")
    ] = "given",
    blocks: Annotated[
        int, typer.Option(min=1, help="Average the centralized receiver over this many blocks.")
    ] = 1,
    drop: Annotated[int | None, _reading("Which of the file's drops, from 0.", min=0)] = None,
    axes: Annotated[
        str | None, _reading("The links' axes as letters, or sionna-uplink or sionna-downlink.")
    ] = None,
    gain_unit: Annotated[str | None, _reading("db, linear or loss-db.")] = None,
    power_unit: Annotated[str | None, _reading("W, mW or dBm.")] = None,
    convention: Annotated[str | None, _reading("textbook, for its names and units.")] = None,
    ue_file: Annotated[
        Path | None, _reading("The UEs' positions, if FILE has only the APs'.")
    ] = None,
    sheet: Annotated[str | None, _reading("The sheet of a workbook.")] = None,
    fronthaul_bits: Annotated[
        float | None, typer.Option(help="The bits that each AP may forward for each symbol.")
    ] = None,
    decide: Annotated[
        list[str] | None,
        typer.Option(help="Let the policy set serving, pilots, bits or pilot_matrices too."),
    ] = None,
) -> None:
    """Find precoders for your own network, and print each UE's SE before and after."""
    given = {**locals(), "variables": assignments("--variable", variable, parse=False)}
    if clusters not in _CLUSTERS:
        raise unknown("clusters", clusters, _CLUSTERS)
    fields = assignments("--set", changes, reserved=("path", "seed", "drop", "objective", *OPTIONS))
    fields |= {
        name: given[name] for name in ("ap_antennas", "ue_antennas") if given[name] is not None
    }
    drops = NetworkFile(file, seed, **{name: given[name] for name in OPTIONS}, **fields)
    network = _with_clusters(drops, drops.one(drop), clusters)
    rules = {
        name: given[name] for name in ("receiver", "joint_pilots", "objective", "fronthaul_bits")
    }
    task = load_task(**fields_of(network), **rules, decisions=("precoders", *(decide or ())))
    sees_a_block = task.parts.receiver.knowledge == "block"
    if blocks > 1 and not sees_a_block:
        raise ValueError(
            f"blocks is {blocks}, but {receiver} already averages over blocks: leave it out"
        )
    check_memory(f"blocks={blocks}", 64 * blocks * float(np.prod(network.shape)), "use fewer")
    suffix = ".mat" if file.suffix.lower() == ".mat" else ".npz"
    out = out or Path(f"{file.stem}-precoders{suffix}")
    check_writable(out, overwrite)
    _print_reading(drops, network)

    solution = _solve(network, task, policy, blocks, seed)
    _print_solution(f"{file.name}: {policy} under {receiver}", network, task, solution)
    if sees_a_block:
        _print_blocks(solution["values"][:, 1], seed)
    _write(out, {name: solution[name] for name in solution if name != "values"}, overwrite)
    print(f"Wrote {out}")


def _with_clusters(drops: NetworkFile, network: Network, clusters: str) -> Network:
    report = drops.report
    if clusters == "all" and network.serving is not None:
        report.unused.append("the file's clusters, as --clusters is all")
        return network.replace(serving=None)
    if clusters == "user-centric" and network.serving is not None:
        report.unused.append("--clusters user-centric, as the file has clusters of its own")
    elif clusters == "user-centric":
        report.assumed[report.assumed.index(EVERY_AP_SERVES)] = (
            "user-centric clusters, by the gains"
        )
        return network.with_user_centric_clusters()
    return network


def _print_reading(drops: NetworkFile, network: Network) -> None:
    count = f"{len(drops)} drops of " * (len(drops) > 1)
    sizes = "{} APs with {} antennas and {} UEs with {}".format(
        *np.take(network.shape, [0, 2, 1, 3])
    )
    drops.report.read.insert(0, count + sizes)
    print("\n".join(map(one_line, drops.report.lines())), flush=True)
    drops.warn()


def _solve(network: Network, task: Task, policy: str, blocks: int, seed: int) -> dict[str, Array]:
    """For each block: the SE without precoding, the policy's info, and both objective "values"."""
    act, seen = Entrant(policy, (policy,)).players(task)[0]
    env, steps = CellFreeUplinkEnv(seen.task, samples=SCORING_SAMPLES), []
    for block in range(blocks):
        observation, _ = env.reset(seed=None if block else seed, options={"network": network})
        before = env.problem.spectral_efficiency(network.no_precoding())
        values = [env.problem.value(before, network.no_precoding())]
        _, reward, *_, info = env.step(as_action(act(observation), task.action_size, task))
        steps.append({"spectral_efficiency_before": before, **info, "values": [*values, reward]})
        if env.problem.bits is not None and "bits" not in info:
            steps[-1]["bits"] = env.problem.with_choices(info.get("serving")).bits
        if env.problem.estimates is not None:
            steps[-1]["estimates"] = env.problem.estimates
    return {name: np.array([step[name] for step in steps]) for name in steps[0]}


def _print_solution(title: str, network: Network, task: Task, solution: dict[str, Array]) -> None:
    efficiencies = solution["spectral_efficiency_before"], solution["spectral_efficiency"]
    before, after = (each.mean(0) for each in efficiencies)
    power = 1000 * squared_norm(solution["precoders"]).mean(0)
    streams = count_streams(solution["precoders"], network.max_power).mean(0)
    pilots = solution["pilots"][0] if "pilots" in solution else network.groups
    rows = [
        [
            str(k),
            "own" if "pilot_matrices" in solution else str(pilots[k]),
            f"{before[k]:.4f}",
            f"{after[k]:.4f}",
            f"{power[k]:.1f}",
            f"{streams[k]:.2g}",
        ]
        for k in range(network.num_ues)
    ]
    goal = task.parts.objective
    label = "weighted sum" if goal.is_weighted_sum else goal.label or goal.name
    totals = (f"{value:.4f}" for value in solution["values"].mean(0))
    headings = ["UE", "pilot", "SE before", "SE after", "power (mW)", "streams"]
    print_table(title, headings, [*rows, [label, "", *totals, "", ""]], note="SE in bit/s/Hz")


def _print_blocks(values: Array, seed: int) -> None:
    if len(values) == 1:
        print(f"This is one random coherence block, from --seed {seed}, and others differ widely.")
        print("Add --blocks 100 for the mean over blocks.")
    else:
        error = values.std(ddof=1) / len(values) ** 0.5
        print(f"These are means over {len(values)} random coherence blocks, each solved by itself.")
        print(f"The standard error of {values.mean():.4f} is {error:.4f}.")


def _write(out: Path, solution: dict[str, Array], overwrite: bool) -> None:
    many, variables = len(solution["precoders"]) > 1, {}
    for name, by_block in solution.items():
        values = by_block
        if out.suffix.lower() == ".mat":  # MATLAB keeps a matrix in the first two axes.
            values = np.moveaxis(values, (-2, -1), (1, 2)) if values.ndim > 3 else values
            variables[name] = np.moveaxis(values, 0, -1) if many else values[0]
        else:
            variables[name] = values if many else values[0]
    version = MANY_BLOCKS_VERSION if many else SOLUTION_VERSION
    write_variables(out, {"format_version": version, **variables}, overwrite)
