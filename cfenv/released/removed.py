"""What releases offered and nothing here needs any more, for the table in `names.py`."""

import math
import pkgutil
from functools import partial
from typing import Any, NamedTuple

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


def _keep_sync_arguments(*ids: str) -> None:
    module = _now("cfenv.released.vector_arguments")
    for spec in map(_now("gymnasium:spec"), ids):
        if not isinstance(spec.kwargs, module.SyncArguments):
            spec.kwargs = module.SyncArguments(spec.kwargs)
            spec.vector_entry_point = partial(module.vector, spec.id, spec.vector_entry_point)


def _fall_back(kind: type, hooks: Any, defaults: Any) -> None:
    def is_ours(name: str) -> bool:
        owner = next(base for base in kind.__mro__ if name in vars(base))
        return owner.__module__.startswith("cfenv.")

    for name in () if all(map(is_ours, hooks)) else list(filter(is_ours, defaults)):
        setattr(kind, name, defaults[name])


_DISCRETE = "serving", "pilots"
_DecisionName = str


class _ActionEntry(NamedTuple):
    width: Any
    decode: Any
    encode: Any
    ue_axis: int


def _action_entry(name: str) -> _ActionEntry:
    def choice() -> Any:
        return _now("cfenv.parts:find")("choices", name)

    return _ActionEntry(
        lambda task: choice().width(task),
        lambda numbers, task, network: choice().decode(
            task, network, choice().shaped(task, numbers)
        ),
        lambda value, task, network: choice().numbers_for(task, network, value),
        int(name in ("serving", "bits")),
    )


_CHOICES = {name: _action_entry(name) for name in (*_DISCRETE, "bits", "pilot_matrices")}
