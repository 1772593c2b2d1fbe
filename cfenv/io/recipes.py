"""Our file for drops that were given as gains, positions or samples: it holds what was given.

A drop is expanded into a network when it is asked for, so such a file is about as large as its
source. Its variable `recipe` is JSON, and names the other variables.
"""

import json
from typing import Any

import numpy as np

from cfenv.io.contents import ByDrop, Contents
from cfenv.io.request import Request
from cfenv.io.variables import VariableFile

FORMAT_VERSION = 3
RECIPE = "recipe"


def recipe_variables(contents: Contents, request: Request) -> dict[str, Any] | None:
    """What the file holds, or None if JSON cannot hold the request's seed or fields."""
    fields = contents.shared
    arrays = {f"all_{name}": v for name, v in fields.items() if isinstance(v, np.ndarray)}
    for name, values in contents.by_drop.items():
        arrays[f"each_{name}"] = values.values if isinstance(values, ByDrop) else values
    given = {name: v for name, v in request.fields.items() if isinstance(v, np.ndarray)}
    arrays |= {f"set_{name}": values for name, values in given.items()}
    recipe = {
        "drops": contents.count,
        "seed": request.seed,
        "noise_dbm": contents.noise_dbm,
        "all": {name: v for name, v in fields.items() if f"all_{name}" not in arrays},
        "set": {name: v for name, v in request.fields.items() if name not in given},
        "forms": {name: v.form for name, v in contents.by_drop.items() if isinstance(v, ByDrop)},
        "shapes": {name: values.shape for name, values in arrays.items()},
    }
    try:
        text = json.dumps(recipe, default=np.generic.item)
    except TypeError:
        return None
    if request.seed is None:
        return None
    return {
        "format_version": FORMAT_VERSION,
        RECIPE: np.frombuffer(text.encode(), np.uint8),
        **arrays,
    }


def read_recipe(file: VariableFile, request: Request) -> Contents:
    """The drops of such a file. The request takes over their seed and their fields."""
    try:
        recipe = json.loads(file.read(RECIPE).astype(np.uint8).tobytes())
        groups = {"all": dict(recipe["all"]), "set": dict(recipe["set"]), "each": {}}
        for name, shape in recipe["shapes"].items():
            group, _, field = name.partition("_")
            groups[group][field] = file.read(name).reshape(shape)
        count = int(recipe["drops"])
        if count < 1 or any(len(values) != count for values in groups["each"].values()):
            raise ValueError(f"it does not hold {count} drops")
        each = groups["each"] | {
            n: ByDrop(groups["each"][n], f) for n, f in recipe["forms"].items()
        }
        contents = Contents(count, groups["all"], each, recipe["noise_dbm"])
        request.seed = recipe["seed"]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{file.path} is damaged ({error}): save it again") from None
    request.fields = groups["set"] | request.fields
    request.report.read.append("drops as cfenv.save_networks stored them, with their seed")
    return contents
