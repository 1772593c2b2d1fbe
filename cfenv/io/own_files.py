"""Our own .npz and .mat files of networks.

Drops that were given as gains, positions or samples are stored as a recipe, which holds what was
given. Its variable `recipe` is JSON, and names the other variables.
"""

import json
from collections.abc import Sequence

import numpy as np

from cfenv.channels.batch import stacked_field
from cfenv.channels.fields import FIELDS
from cfenv.channels.network import Network
from cfenv.io.containers import ArrayFile, in_matlab_order
from cfenv.io.contents import ByDrop, Contents
from cfenv.io.names import MATLAB_NAMES
from cfenv.io.options import Request

# A file takes the lowest version that holds its contents, so that older releases can still read it.
DROPS_VERSION, RECIPE_VERSION = 2, 3
RECIPE = "recipe"


def of_network(network: Network, is_matlab: bool) -> dict[str, object]:
    """The variables of a file of one network."""
    fields = {name: value for name in FIELDS if (value := getattr(network, name)) is not None}
    version = max(FIELDS[name].format_version for name in fields)
    if is_matlab:
        sets = np.zeros((np.bincount(network.groups).max(), network.num_ues))
        for k, group in enumerate(network.groups):
            members = np.flatnonzero(network.groups == group)
            sets[: len(members), k] = members + 1
        del fields["pilots"]
        fields = _for_matlab(
            fields | {"ue_antennas": network.ue_antennas, "pilot_sets": sets}, False
        )
    return {"format_version": version, **fields}


def of_networks(networks: Sequence[Network], is_matlab: bool) -> dict[str, object]:
    """The variables of a file of many networks of one size."""
    fields = dict[str, object]()
    for name, field in FIELDS.items():
        each = [getattr(network, name) for network in networks]
        if field.feature and (stacked := stacked_field(networks, name)) is not None:
            fields[name] = stacked
        elif all(value is not None for value in each):
            fields[name] = np.array(each)
    fields |= {"ap_antennas": networks[0].ap_antennas, "ue_antennas": networks[0].ue_antennas}
    return {"format_version": DROPS_VERSION, **(_for_matlab(fields, True) if is_matlab else fields)}


def _for_matlab(fields: dict[str, object], has_drops: bool) -> dict[str, object]:
    """With MATLAB's names and order of axes, as doubles."""
    doubles = {name: 1.0 * np.asarray(given) for name, given in fields.items()}
    return {
        MATLAB_NAMES.get(name, name): in_matlab_order(
            values, name in FIELDS and FIELDS[name].holds_matrices, has_drops and values.ndim > 0
        )
        for name, values in doubles.items()
    }


def of_recipe(contents: Contents, request: Request) -> dict[str, object] | None:
    """The variables of a recipe, or None if JSON cannot hold the request's seed or fields."""
    lazy = {name: v for name, v in contents.by_drop.items() if isinstance(v, ByDrop)}
    each = contents.by_drop | {name: values.values for name, values in lazy.items()}
    groups = {"all": contents.shared, "each": each, "set": request.fields}
    named = {f"{group}_{name}": v for group, own in groups.items() for name, v in own.items()}
    arrays = {name: values for name, values in named.items() if isinstance(values, np.ndarray)}
    recipe = {
        "drops": contents.count,
        "seed": request.seed,
        "noise_dbm": contents.noise_dbm,
        **{
            g: {n: v for n, v in groups[g].items() if f"{g}_{n}" not in arrays}
            for g in ("all", "set")
        },
        "forms": {name: values.form for name, values in lazy.items()},
        "shapes": {name: values.shape for name, values in arrays.items()},
    }
    try:
        text = np.frombuffer(json.dumps(recipe, default=np.generic.item).encode(), np.uint8)
    except TypeError:
        return None
    return (
        None if request.seed is None else {"format_version": RECIPE_VERSION, RECIPE: text, **arrays}
    )


def read_recipe(file: ArrayFile, request: Request) -> Contents:
    """The drops of a recipe. The request takes over their seed and their fields."""
    try:
        recipe = json.loads(file.read(RECIPE).astype(np.uint8).tobytes())
        groups = {"all": dict(recipe["all"]), "set": dict(recipe["set"]), "each": {}}
        for name, shape in recipe["shapes"].items():
            group, _, field = name.partition("_")
            groups[group][field] = file.read(name).reshape(shape)
        count, each = int(recipe["drops"]), groups["each"]
        if count < 1 or any(len(values) != count for values in each.values()):
            raise ValueError(f"it does not hold {count} drops")
        each |= {name: ByDrop(each[name], form) for name, form in recipe["forms"].items()}
        contents = Contents(count, groups["all"], each, recipe["noise_dbm"])
        request.seed = recipe["seed"]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{file.path} is damaged ({error}): save it again") from None
    request.fields = groups["set"] | request.fields
    request.report.read.append("drops as cfenv.save_networks stored them, with their seed")
    return contents
