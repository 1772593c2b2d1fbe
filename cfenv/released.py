"""Every name that a release had and today's code does not, so that old programs keep working.

Nothing in the project uses these names. To move or rename something, add a line to `MOVED`.
"""

import copy
import importlib
import importlib.abc
import importlib.machinery
import inspect
import math
import pkgutil
import sys
from functools import partial
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec

_HERE = "cfenv.released"


def _each(old: str, new: str, names: str) -> dict[str, str]:
    return {f"{old}{name}": f"{new}{name}" for name in names.split()}


# An old module's name, or "module:name", and where it is now. Renamed names are listed under the
# module that holds them today.
MOVED = {
    **_each("cfenv.io.", "cfenv.disk.", "containers files locks variables"),
    **_each("cfenv.io.", "cfenv.importers.", "arrays axes columns contents gains grids links"),
    **_each("cfenv.io.", "cfenv.importers.", "naming request sites spreadsheets tables units"),
    **_each("cfenv_agents.", "cfenv_agents.graph.", "hermitian joint_view total_correlation"),
    **_each("cfenv_agents.", "cfenv_agents.stored.", "cards inference storage"),
    **_each("cfenv_agents.sb3_", "cfenv_agents.sb3_models.", "archive spaces statistics"),
    "cfenv.kernels.lowering": "cfenv.kernels.surgery.lowering",
    "cfenv_agents.fit": "cfenv_agents.stored.coverage",
    "cfenv_agents.links": "cfenv_agents.graph.inputs",
    "cfenv_agents.mlp": "cfenv_agents.sb3_models.mlp",
    "cfenv_agents.updates": "cfenv_agents.unfolded.updates",
    **_each("cfenv.benchmark.assembly:", "cfenv.benchmark.hardware:", "hardware"),
    **_each("cfenv.benchmark.results:", "cfenv.benchmark.records:", "CurvePoint Failure Run"),
    **_each("cfenv.benchmark.results:", "cfenv.benchmark.records:", "Scores TrainingBudget"),
    **_each("cfenv.benchmark.scoring:", "cfenv.benchmark.suite:", "CURVE_SHARE"),
    **_each("cfenv.envs.observations:", "cfenv.envs.radio_entries:", "DECIBEL_SCALE from_decibels"),
    **_each("cfenv.envs.observations:", "cfenv.envs.radio_entries:", "ESTIMATE_BOUND GAIN_BOUND"),
    **_each("cfenv.envs.observations:", "cfenv.envs.still:", "SE_BOUND SE_SCALE"),
    **_each("cfenv.envs.vector:", "cfenv.envs.infos:", "info_of"),
    **_each("cfenv.io.layouts:", "cfenv.importers.arrays:", "FORMAT_VERSION"),
    **_each("cfenv.io.layouts:", "cfenv.importers.links:", "LAYOUTS"),
    **_each("cfenv.io.layouts:", "cfenv.importers.naming:", "FIELDS MATLAB_NAMES"),
    **_each("cfenv.jobs:", "cfenv.jobs.journal:", "JOURNAL_VERSION Journal"),
    **_each("cfenv.jobs:", "cfenv.jobs.processes:", "Job announce"),
    **_each("cfenv.jobs:", "cfenv.jobs.running:", "run_jobs single_threaded"),
    **_each("cfenv.kernels.cache:", "cfenv.kernels.surgery.cache:", "KernelCache"),
    **_each("cfenv.kernels.surgery.lowering:", "cfenv.kernels.jit:", "Function with_long_loops"),
    **_each("cfenv.radio.scenario:", "cfenv.radio.parameters:", "Decibels Power Weight"),
    **_each("cfenv_agents.graph:", "cfenv_agents.graph.model:", "GraphPrecoder Layer State"),
    **_each(
        "cfenv_agents.stored.storage:", "cfenv_agents.stored.cards:", "GENERAL MAX_BYTES SHIPPED"
    ),
    **_each("cfenv_agents.unfolded:", "cfenv_agents.unfolded.model:", "UNTRAINED Unfolded"),
    **_each("cfenv_agents.unfolded:", "cfenv_agents.unfolded.updates:", "UPDATES refine"),
    "cfenv.benchmark.suite:Part": "cfenv.benchmark.suite:SuiteTask",
    **_each("cfenv.importers.arrays:", "cfenv.importers.positions:", "coordinates"),
    "cfenv.importers.links:Links": "cfenv.importers.links:LinkArray",
    "cfenv.importers.request:Report": "cfenv.importers.request:Account",
    "cfenv.importers.tables:Table": "cfenv.importers.tables:TextTable",
    "cfenv.kernels.mr:Links": "cfenv.kernels.mr:MrLinks",
    "cfenv.receivers.base:Knowledge": "cfenv.receivers.base:Basis",
    "cfenv.receivers.compiled:MaximumRatio": "cfenv.receivers.compiled:MrProblem",
    "cfenv.receivers.readable:MaximumRatio": "cfenv.receivers.readable:MrProblem",
    "cfenv_agents.general.state:Links": "cfenv_agents.general.state:LinkModel",
    "cfenv_agents.graph.inputs:Links": "cfenv_agents.graph.inputs:LinkGraph",
    "cfenv_agents.kernels.general_links:Links": "cfenv_agents.kernels.general_links:LinkModel",
    "cfenv_agents.scheduler.features:Graph": "cfenv_agents.scheduler.features:SlotGraph",
    # What nothing needs any more is written out below.
    "cfenv.benchmark.scoring:REFERENCE": f"{_HERE}:_REFERENCE",
    **_each("cfenv.envs.episodes:Episodes.", f"{_HERE}:_", "last_action last_spectral_efficiency"),
    **_each("cfenv.formulas.drawing:", f"{_HERE}:_", "link_shadowing"),
    **_each("cfenv.importers.gains:", f"{_HERE}:_", "read_gains"),
    **_each("cfenv.importers.sites:", f"{_HERE}:_", "network_from_table"),
    **_each("cfenv.importers.tables:TextTable.", f"{_HERE}:_", "under_header"),
    **_each("cfenv.io.layouts:", f"{_HERE}:_", "network_arguments"),
    **_each("cfenv.jobs.journal:Journal.", f"{_HERE}:_", "holds"),
    **_each("cfenv.kernels.mr:", f"{_HERE}:_", "model_with_workings quadratic_model rates"),
    **_each("cfenv_baselines.accelerated:", f"{_HERE}:_", "require_weighted_sum"),
}
_now = pkgutil.resolve_name
_REFERENCE = "iwmmse"
_last_action = property(lambda self: self.memory.action)
_last_spectral_efficiency = property(lambda self: self.memory.spectral_efficiency)


def _link_shadowing(ue_positions: Any, normal: Any, constants: Any) -> Any:
    return _now("cfenv.formulas.drawing:shadowing")(ue_positions[None], normal[None], constants)[0]


def _read_gains(table: Any, layout: str | None) -> Any:
    request = _now("cfenv.importers.request:Request")({"layout": layout, "gain_unit": "db"}, {})
    gains = _now("cfenv.importers.gains:gains_from_table")(table, request).fields(0)["gains"]
    with _now("numpy:errstate")(divide="ignore"):
        return 10 * _now("numpy:log10")(gains)


def _network_from_table(path: Any, noise: Any, layout: Any, seed: Any, fields: Any) -> Any:
    options = {
        "noise_dbm": None if noise is None else 10 * math.log10(noise) + 30,
        "layout": layout,
    }
    request = _now("cfenv.importers.request:Request")(options, fields, seed)
    contents = _now("cfenv.importers.sites:read_table")(path, request)
    return _now("cfenv.importers.contents:build_network")(contents, 0, request)


def _network_arguments(file: Any, renamed: Any, layout: str | None, given: Any) -> dict[str, Any]:
    request = _now("cfenv.importers.request:Request")(
        {"variables": renamed, "layout": layout}, given
    )
    fields = _now("cfenv.importers.arrays:read_arrays")(file, request).fields(0)
    for end in ("ap", "ue"):
        if f"{end}_sites" in fields:
            fields[f"{end}_positions"] = fields[f"{end}_sites"][:, :2]
    wanted = _now("cfenv.radio.network:ARGUMENTS")
    return {name: value for name, value in (fields | dict(given)).items() if name in wanted}


def _under_header(self: Any, spellings: Any, needed: set[str]) -> Any:
    found = self.find_header(spellings, needed)
    return found and (found[0], self.rows_under(found[1]))


def _holds(self: Any, count: int) -> bool:
    return self._folder.is_dir() and len(self.read(count)) == count


def _on_all_links(name: str, statistics: Any, coupling: Any, partners: Any, *rest: Any) -> Any:
    mr = _now("cfenv.kernels.mr")
    return getattr(mr, name)(mr.all_links(statistics, coupling, partners), *rest, None)


def _rates(statistics: Any, coupling: Any, partners: Any, precoders: Any) -> Any:
    return _on_all_links("rates_of", statistics, coupling, partners, precoders)


def _model_with_workings(
    statistics: Any, coupling: Any, partners: Any, precoders: Any, weights: Any
) -> Any:
    return _on_all_links("model_of", statistics, coupling, partners, precoders, weights)


def _quadratic_model(
    statistics: Any, coupling: Any, partners: Any, precoders: Any, weights: Any
) -> Any:
    return _model_with_workings(statistics, coupling, partners, precoders, weights)[:3]


def _require_weighted_sum(objective: Any) -> None:
    if not objective.is_weighted_sum:
        raise _now("cfenv:UnsupportedTask")(f"objective is {objective.name!r}: give the sum")


def _old_attribute(module: str, name: str) -> Any:
    if new := MOVED.get(f"{module}:{name}") or MOVED.get(f"{module}.{name}"):
        return _now(new)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _OldNames(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports a moved module under its old name, and gives today's modules their old names."""

    def __init__(self) -> None:
        self._hosts = {old.split(":")[0] if ":" in old else old.rpartition(".")[0] for old in MOVED}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name in MOVED:
            return importlib.machinery.ModuleSpec(name, self)
        if name not in self._hosts:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _OldNames))
        spec: Any = next(filter(None, (each.find_spec(name, path) for each in others)), None)
        if spec is not None:
            spec.loader = copy.copy(spec.loader)
            spec.loader.exec_module = partial(self._execute, spec.loader.exec_module)
        return spec

    def exec_module(self, module: Any) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])

    def _execute(self, execute: Any, module: Any) -> None:
        execute(module)
        complete(module)


def complete(module: Any) -> None:
    """Give a module, and its classes, the names that they have lost."""
    module.__getattr__ = partial(_old_attribute, module.__name__)
    for old, new in MOVED.items():
        host, _, name = old.partition(":")
        if host == module.__name__ and "." in name:
            kind, member = name.split(".")
            setattr(getattr(module, kind), member, _now(new))


class _OnceSync(EnvSpec):
    """An id for which `gym.make_vec` once made a `SyncVectorEnv`, whose arguments still get one.

    Gymnasium refuses those arguments before it calls a vector entry point, so this looks at the
    call. If it does not know the call, Gymnasium's own error asks for a `vectorization_mode`.
    """

    def __getattribute__(self, name: str) -> Any:
        caller = name == "vector_entry_point" and getattr(inspect.currentframe(), "f_back", None)
        if caller and caller.f_code is getattr(gymnasium.make_vec, "__code__", None):
            call = caller.f_locals
            options = call.get("env_spec_kwargs", {})
            if call.get("vectorization_mode") is None and (
                call.get("wrappers")
                or call.get("vector_kwargs")
                or self.additional_wrappers
                or self.max_episode_steps
                or options.keys() & {"max_episode_steps", "disable_env_checker"}
                or options.get("render_mode") not in (None, "rgb_array")
            ):
                return None
        return super().__getattribute__(name)


def keep_sync_arguments(*ids: str) -> None:
    """Let `gym.make_vec` take `wrappers` and the like for these ids, as it did."""
    for name in ids:
        gymnasium.spec(name).__class__ = _OnceSync


sys.meta_path.insert(0, _OldNames())
