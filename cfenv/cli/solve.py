"""`cfenv solve`."""

import inspect
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from cfenv.benchmark.submissions import Submission
from cfenv.channels.network import Network
from cfenv.cli.common import Overwrite, assignments, print_table
from cfenv.envs.methods import Method, method_of
from cfenv.envs.policies import Policy, as_action
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.solvers import usual_solver
from cfenv.io.containers import check_writable, in_matlab_order, write_arrays
from cfenv.io.contents import EVERY_AP_SERVES
from cfenv.io.networks import NetworkFile
from cfenv.io.options import Reading
from cfenv.receivers import Receiver
from cfenv.support.arrays import Array
from cfenv.support.progress import progress_bar
from cfenv.support.registry import find
from cfenv.support.text import one_line
from cfenv.support.validation import check_memory, unknown
from cfenv.tasks.task import Task, fields_of, load_task

# Many blocks, or many drops, give every array a further axis. Each has a version of its own.
SOLUTION_VERSION = 1
MANY_BLOCKS_VERSION = 2
MANY_DROPS_VERSION = 3
SCORING_SAMPLES = 4096
_QUIET_COUNT = 20
_CLUSTERS = ("given", "all", "user-centric")


def _with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `Reading`, as its keywords."""
    types = {"noise_dbm": float | None, "subcarriers": int | None, "ue_file": Path | None}
    options = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[types.get(name, str | None), _reading(field.description)],
        )
        for name, field in Reading.model_fields.items()
        if name != "variables"
    ]
    *own, _ = inspect.signature(command).parameters.values()
    vars(command)["__signature__"] = inspect.Signature([*own, *options])
    command.__annotations__ |= {each.name: each.annotation for each in options}
    return command


def _reading(help: str | None, metavar: str | None = None) -> object:
    return typer.Option(help=help, metavar=metavar, rich_help_panel="Reading the file")


@_with_reading_options
def solve(
    file: Annotated[
        Path, typer.Argument(help="Correlations, channel samples, gains or positions.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(help="A .npz or .mat file; NAME-precoders in this folder by default."),
    ] = None,
    receiver: Annotated[
        str, typer.Option(help="lsfd-mr, lsfd-lmmse, centralized, downlink-mr or downlink-mmse.")
    ] = "lsfd-mr",
    policy: Annotated[
        str | None, typer.Option(help="The policy that solves it; the reference by default.")
    ] = None,
    objective: Annotated[str, typer.Option(help="sum, max-min or proportional-fair.")] = "sum",
    clusters: Annotated[
        str, typer.Option(help="given: the file's, if any. Or all, or user-centric.")
    ] = "given",
    joint_pilots: Annotated[
        bool, typer.Option("--joint-pilots", help="Let the policy set the pilot precoders too.")
    ] = False,
    decide: Annotated[
        list[str] | None,
        typer.Option(help="Let the policy set serving, pilots, bits or pilot_matrices too."),
    ] = None,
    fronthaul_bits: Annotated[
        float | None, typer.Option(help="The bits that each AP may forward for each symbol.")
    ] = None,
    blocks: Annotated[
        int, typer.Option(min=1, help="Average the centralized receiver over this many blocks.")
    ] = 1,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Set a field, such as max_power=0.1."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds whatever the file leaves open.")] = 0,
    overwrite: Overwrite = False,
    drop: Annotated[int | None, _reading("Only this one of the file's drops, from 0.")] = None,
    ap_antennas: Annotated[int | None, _reading("The antennas at each AP.")] = None,
    ue_antennas: Annotated[int | None, _reading("The antennas at each UE.")] = None,
    variable: Annotated[
        list[str] | None, _reading(Reading.model_fields["variables"].description, "FIELD=NAME")
    ] = None,
    **options: object,
) -> None:
    """Find precoders for your own networks, and print each UE's SE before and after."""
    if clusters not in _CLUSTERS:
        raise unknown("clusters", clusters, _CLUSTERS)
    reserved = ("path", "seed", "drop", "objective", *Reading.model_fields)
    fields = assignments("--set", changes, reserved=reserved)
    options |= {"ap_antennas": ap_antennas, "ue_antennas": ue_antennas}
    options["variables"] = assignments("--variable", variable, parse=False)
    fields |= {name: value for name, value in options.items() if value is not None}
    part: Receiver = find(Receiver, receiver)
    of_its_own = (part.task_type or Task).model_fields.keys() - Task.model_fields.keys()
    rules = {name: fields.pop(name) for name in of_its_own & fields.keys() - {"ap_power"}}
    drops = NetworkFile(file, seed, "ap_power" in of_its_own, **fields)
    is_many = drop is None and len(drops) > 1
    network = _with_clusters(drops.one(0 if is_many else drop), clusters)
    _note_clusters(drops, clusters)
    rules |= {"ap_power": drops.ap_power} if drops.ap_power is not None else {}
    rules |= {"receiver": receiver, "objective": objective}
    rules |= {"joint_pilots": joint_pilots, "fronthaul_bits": fronthaul_bits}
    task = load_task(**fields_of(network), **rules, decisions=(part.choice.name, *(decide or ())))
    sees_a_block = task.receiver.sees_a_block
    if blocks > 1 and not sees_a_block:
        raise ValueError(
            f"blocks is {blocks}, but {receiver} already averages over blocks: leave it out"
        )
    if blocks > 1 and is_many:
        raise ValueError(f"blocks is {blocks} for {len(drops)} drops: choose one with --drop")
    check_memory(f"blocks={blocks}", 64 * blocks * float(np.prod(network.shape)), "use fewer")
    suffix = ".mat" if file.suffix.lower() == ".mat" else ".npz"
    out = out or Path(f"{file.stem}-{part.choice.key}{suffix}")
    check_writable(out, overwrite)
    print("\n".join(map(one_line, drops.report.lines())), flush=True)
    drops.warn()

    each = (_with_clusters(one, clusters) for one in drops) if is_many else [network] * blocks
    method = method_of(policy or usual_solver(task)).on(task)
    solution = _solve(each, len(drops) if is_many else blocks, task, method, seed, out)
    title, values = f"{file.name}: {method.name} under {receiver}", solution.pop("values")
    if is_many:
        _print_drops(title, task, solution, values)
    else:
        _print_solution(title, network, task, solution | {"values": values})
    if sees_a_block and not is_many:
        _print_blocks(values[:, 1], seed)
    _write(out, solution, overwrite, MANY_DROPS_VERSION if is_many else MANY_BLOCKS_VERSION)
    print(f"Wrote {out}")


def _with_clusters(network: Network, clusters: str) -> Network:
    if clusters == "all" and network.serving is not None:
        return network.replace(serving=None)
    return network.with_user_centric_clusters() if clusters == "user-centric" else network


def _note_clusters(drops: NetworkFile, clusters: str) -> None:
    report, has_own = drops.report, drops[0].serving is not None
    if clusters == "all" and has_own:
        report.unused.append("the file's clusters, as --clusters is all")
    elif clusters == "user-centric" and has_own:
        report.unused.append("--clusters user-centric, as the file has clusters of its own")
    elif clusters == "user-centric":
        place = report.assumed.index(EVERY_AP_SERVES)
        report.assumed[place] = "user-centric clusters, by the gains"


def _solve(
    networks: Iterable[Network], count: int, task: Task, method: Method, seed: int, out: Path
) -> dict[str, Array]:
    """For each network: the SE without precoding, the policy's info, and both "values"."""
    solution, rng = dict[str, Array](), np.random.default_rng(seed)

    @cache
    def player_for(num_pilots: int, coherence_length: float) -> tuple[Policy, CellFreeUplinkEnv]:
        own = task.replace(num_pilots=num_pilots, coherence_length=coherence_length)
        act, seen = Submission.of(method).players(own)[0]
        env = CellFreeUplinkEnv(seen.task, samples=SCORING_SAMPLES)
        env.np_random = rng
        return act, env

    with progress_bar("solving", count, 0, count > _QUIET_COUNT) as advance:
        for index, network in enumerate(networks):
            act, env = player_for(network.num_pilots, network.coherence_length)
            observation, _ = env.reset(options={"network": network})
            before = env.problem.spectral_efficiency(env.problem.default())
            value = env.problem.value(before, env.problem.default())
            _, reward, *_, info = env.step(
                as_action(act(observation), env.task.action_size, env.task)
            )
            step = {
                "spectral_efficiency_before": before,
                **info,
                "values": np.array([value, reward]),
            }
            if env.problem.bits is not None and "bits" not in info:
                step["bits"] = env.problem.with_choices(info.get("serving")).bits
            if env.problem.estimates is not None:
                step["estimates"] = env.problem.estimates
            solution = solution or _room_for(step, count, out)
            for name, values in step.items():
                if values.shape != solution[name].shape[1:]:
                    raise ValueError(
                        f"drop {index} has another number of pilots than the first, so their "
                        f"{name} do not fit one array: choose a drop with --drop"
                    )
                solution[name][index] = values
            advance("")
    return solution


def _room_for(step: dict[str, Array], count: int, out: Path) -> dict[str, Array]:
    size = 3 * count * sum(values.nbytes for values in step.values())
    check_memory(f"solving {count} drops", size, "split the file")
    check_writable(out, True, {name: count * values.nbytes for name, values in step.items()})
    return {name: np.empty((count, *each.shape), each.dtype) for name, each in step.items()}


def _label(task: Task) -> str:
    goal = task.objective
    return "weighted sum" if goal.is_weighted_sum else goal.label or goal.name


def _print_drops(title: str, task: Task, solution: dict[str, Array], values: Array) -> None:
    efficiencies = solution["spectral_efficiency_before"], solution["spectral_efficiency"]
    figures = {
        f"mean {_label(task)}": values.mean(0),
        "median SE": [np.median(each) for each in efficiencies],
        "5th-percentile SE": [np.percentile(each, 5) for each in efficiencies],
    }
    rows = [[name, *(f"{value:.4f}" for value in pair)] for name, pair in figures.items()]
    print_table(title, [f"{len(values)} drops", "before", "after"], rows, note="SE in bit/s/Hz")


def _print_solution(title: str, network: Network, task: Task, solution: dict[str, Array]) -> None:
    efficiencies = solution["spectral_efficiency_before"], solution["spectral_efficiency"]
    before, after = (each.mean(0) for each in efficiencies)
    sent = task.sent_choice
    power = 1000 * sent.ue_powers(solution[sent.key]).mean(0)
    streams = sent.streams(solution[sent.key], network.max_power).mean(0)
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
    totals = (f"{value:.4f}" for value in solution["values"].mean(0))
    headings = ["UE", "pilot", "SE before", "SE after", "power (mW)", "streams"]
    print_table(
        title, headings, [*rows, [_label(task), "", *totals, "", ""]], note="SE in bit/s/Hz"
    )


def _print_blocks(values: Array, seed: int) -> None:
    if len(values) == 1:
        print(f"This is one random coherence block, from --seed {seed}, and others differ widely.")
        print("Add --blocks 100 for the mean over blocks.")
    else:
        error = values.std(ddof=1) / len(values) ** 0.5
        print(f"These are means over {len(values)} random coherence blocks, each solved by itself.")
        print(f"The standard error of {values.mean():.4f} is {error:.4f}.")


def _write(out: Path, solution: dict[str, Array], overwrite: bool, if_many: int) -> None:
    many = len(solution["spectral_efficiency"]) > 1
    variables = {name: values if many else values[0] for name, values in solution.items()}
    if out.suffix.lower() == ".mat":
        variables = {
            n: in_matlab_order(v, solution[n].ndim > 3, many) for n, v in variables.items()
        }
    version = if_many if many else SOLUTION_VERSION
    write_arrays(out, {"format_version": version, **variables}, overwrite)
