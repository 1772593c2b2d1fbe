"""What the variables of an array file give, in our order of axes."""

import numpy as np

from cfenv.channels.fields import FIELDS, NetworkField, Shape
from cfenv.channels.scenario import Scenario
from cfenv.io import axes, names
from cfenv.io.containers import ArrayFile
from cfenv.io.names import LINKS, NO_VARIABLE, leaf
from cfenv.io.options import Request, option
from cfenv.io.units import Given, one_value
from cfenv.support.arrays import Array
from cfenv.support.validation import whole_number

_SIZES = {"num_aps": "the number of APs", "num_ues": "the number of UEs"}
_SIZES |= {"ap_antennas": "an AP's antennas", "ue_antennas": "a UE's antennas"}
_POSITIONS = ("ap_positions", "ue_positions")
_DECLARED = FIELDS | {
    "ap_heights": NetworkField("ap_heights", "M", float),
    "ue_heights": NetworkField("ue_heights", "K", float),
}
# The power of one Rayleigh-faded number varies by 5.6 dB.
_MOST_FADING_DB = 9.0


def convention_of(file: ArrayFile, request: Request) -> str:
    """Whose file it is: "ours", the "textbook"'s or the "paper"'s, or an empty text if unknown."""
    if "format_version" in file.variables:
        return "ours"
    if request.take("convention"):
        return str(request.options.convention)
    found = {leaf(name): name for name in file.shapes}
    if found.keys() & {"correlation", "R_Vec"}:
        return "paper"
    if "gainOverNoisedB" in found or found.keys() >= {"R", "pilotIndex"}:
        return "textbook"
    if not found.keys() >= {*"RLNK"} or "M" in found:
        return ""
    sizes = [size for letter in "NNLK" for size in file.read(found[letter]).flat[:1]]
    return "textbook" if list(file.shapes[found["R"]][:4]) == sizes else ""


def from_arrays(file: ArrayFile, request: Request, convention: str) -> dict[str, Given]:
    """The fields of all drops of an array file."""
    report, every = request.report, _named_fields(file, request, convention)
    found = {field: name for field, name in every.items() if field not in request.fields}
    if "pilots" in found:
        found.pop("pilot_sets", None)
    if "channels" in found:  # Samples have their antennas in their shape.
        found = {field: name for field, name in found.items() if "antennas" not in field}
    sizes = {field: _size(file, name) for field, name in found.items() if field in _SIZES}
    known = sizes | {f: whole_number(f, v, 1) for f, v in request.fields.items() if f in _SIZES}
    if convention == "textbook":
        report.read.append("the textbook's names and units: L counts APs, and the gains are per mW")
        known.setdefault("ue_antennas", 1)
    given, drops_last = _links(file, found, known, request, convention)
    drops = next((len(each.values) for each in given.values()), None)
    if ends := [field for field in _POSITIONS if field in found]:
        counts = dict(zip(_POSITIONS, map(known.get, _SIZES), strict=False))
        arrays = [(found[end], file.read(found[end]), counts[end]) for end in ends]
        for end, table in zip(
            ends, axes.site_tables(arrays, drops, drops_last, request), strict=True
        ):
            given[end] = Given(file.label(found[end]), table)
            known[f"num_{end[:2]}s"] = table.shape[1]
    drops = max(len(each.values) for each in given.values())
    shape = _shape(known)
    if not convention:
        _refuse_unclear_letters(every, shape, request)
    for field, name in found.items():
        if field in sizes and sizes[field] != known[field]:
            raise ValueError(
                f"{name} is {sizes[field]}, but the links have M, K, L, N = {shape}: correct the "
                f"layout, or add {option('variables', f'{field}={NO_VARIABLE}')}"
            )
        if field in _SIZES:
            report.read.append(f"{name}: {_SIZES[field]}")
        elif field == "pilot_sets":
            sets = file.read(name)
            each = np.moveaxis(sets, -1, 0) if sets.shape[2:] == (drops,) else [sets]
            given["pilots"] = Given(name, np.array([_pilots(one, shape[1]) for one in each]))
        elif field == "num_pilots":
            given[field] = Given(name, np.array([_size(file, name)]))
        elif field in ("noise_dbm", "ap_power"):
            given[field] = Given(file.label(name), file.read(name)[None])
        elif field not in given:
            values = _by_drop(_DECLARED[field], name, file.read(name), shape, drops, drops_last)
            given[field] = Given(file.label(name), values)
    for field in {"ap_antennas", "ue_antennas"} & known.keys() - request.fields.keys():
        if "channels" not in given:
            given[field] = Given("", np.array([known[field]]))
    unused = [name for name in file.variables if name not in {"format_version", *every.values()}]
    # The textbook's gains already hold its noise, shadowing and heights.
    names.note_unused(
        report, "variable", unused, "noise|sigma_sf" if convention == "textbook" else "$^"
    )
    if replaced := [name for field, name in every.items() if field not in found]:
        report.unused.append(f"{', '.join(replaced)}, which other values replace")
    return given


def sites_from_array(file: ArrayFile, end: str, request: Request) -> dict[str, Given]:
    """The positions in a file that holds only those of the "ap"s or the "ue"s."""
    if len(file.shapes) != 1:
        raise ValueError(f"{file.path} holds {file.listing()}: save the positions alone")
    (name,) = file.shapes
    names.note_unused(request.report, "variable", [n for n in file.variables if n != name])
    given = f"{name} in {file.path}", file.read(name), None
    (table,) = axes.site_tables([given], None, file.is_matlab, request)
    return {f"{end}_positions": Given(file.label(name), table)}


def _shape(known: dict[str, int]) -> Shape:
    aps, ues, rows, antennas = (known.get(f, Scenario.model_fields[f].default) for f in _SIZES)
    return aps, ues, rows, antennas


def _named_fields(file: ArrayFile, request: Request, convention: str) -> dict[str, str]:
    shapes = file.shapes

    def fits(name: str, field: str) -> bool:
        """A scalar named h or gain is something else, as is a list of SNRs or a grid of powers."""
        axes = sum(length > 1 for length in shapes.get(name, ()))
        if field == "max_power" and not names.unit_of(name, field):
            return name in shapes and axes < 2
        return name in shapes and axes >= (2 if field == "snr" else field in LINKS)

    names.check_chosen(file.variables, request, f"variable in {file.path}:")
    letters = names.TEXTBOOK_NAMES if convention == "textbook" else names.PAPER_NAMES
    filled = [name for name in file.variables if 0 not in shapes.get(name, ())]
    fields = dict.fromkeys((*LINKS, *names.ARRAY_FIELDS))
    found = names.find_fields(filled, fields, request, letters, fits)
    if found.keys() & LINKS or found.keys() >= {*_POSITIONS}:
        return found
    if list(shapes) == list(file.variables) and list(shapes) in (["array"], ["arr_0"]):
        values = file.read(name := next(iter(shapes)))
        is_square = values.ndim > 3 and values.shape[-1] == values.shape[-2]
        if is_square and abs(values - values.conj().mT).max() <= 1e-6 * abs(values).max():
            return {"correlation": name}
        if values.ndim > 2 if values.dtype.kind == "c" else values.ndim in (2, 3):
            return {"channels" if values.dtype.kind == "c" else "gains": name}
    raise ValueError(
        f"{file.path} holds {file.listing()}, but no known name for the links, nor both kinds of "
        f"position. Say which it is with {option('variables', *(f'{f}=NAME' for f in LINKS))}. For "
        f"the R of the textbook's code, add {option('convention', 'textbook')}"
    )


def _size(file: ArrayFile, name: str) -> int:
    remedy = (
        "give a whole number. If it counts no antennas, add --ap-antennas 1 --ue-antennas 1, or "
        "your own numbers (ap_antennas= and ue_antennas= in Python)"
    )
    size = one_value(Given(name, file.read(name)), remedy)
    if size % 1 or size < 1:
        raise ValueError(f"{name} is {size:g}: {remedy}")
    return int(size)


def _refuse_unclear_letters(found: dict[str, str], shape: Shape, request: Request) -> None:
    """In the paper L counts an AP's antennas and N a UE's, and in the textbook N an AP's."""
    chosen, paper = (request.take("variables") or {}).values(), option("convention", "paper")
    letters = {leaf(name): name for name in found.values() if name not in chosen}
    if "pilotIndex" in letters and found.keys() & {"correlation", "gains"}:
        raise ValueError(
            "pilotIndex is a name from the textbook's code, whose gains are for each mW, while the "
            f"paper's are for each W: say which with {option('convention', 'textbook', 'paper')}"
        )
    if found.keys() & {"correlation", "channels"} or "ap_antennas" in request.fields:
        return
    antennas = f" --variable ap_antennas={letters['N']} --ue-antennas 1" if "N" in letters else ""
    is_free = "L" in letters and "num_aps" not in found
    if is_free and shape[2] == shape[0] and (shape[0] > 1 or antennas):
        raise ValueError(
            f"L is {shape[0]}, and could count an AP's antennas or the APs. For the antennas add "
            f"{paper}, and for the APs: --variable num_aps={letters['L']}{antennas}"
        )
    if antennas and "ap_antennas" not in found and "ue_antennas" not in request.fields:
        raise ValueError(
            f"N could count a UE's antennas or an AP's. For a UE's add {paper}, and for an "
            f"AP's:{antennas}"
        )


def _links(
    file: ArrayFile, found: dict[str, str], known: dict[str, int], request: Request, convention: str
) -> tuple[dict[str, Given], bool]:
    """Any links, and whether the file keeps its drops last. Their sizes are put into `known`."""
    if not (field := next(filter(found.get, LINKS), "")):
        return {}, file.is_matlab
    name, read = found[field], request.report.read
    stored = file.read(name)
    if field == "correlation":
        order = axes.asked_axes(request) or _correlation_axes(
            file, name, known, request, convention
        )
        values, drops_last = axes.reordered(stored, name, order, "BMKDD"), order[0] == "D"
        sizes = (*values.shape[1:3], *_antennas(values.shape[-1], known))
        read.append(f"{name} {stored.shape}: the links' correlation matrices")
    elif field == "channels":
        order = axes.channel_axes(file.path.name if name == "array" else name, stored, request)
        values, drops_last = axes.reordered(stored, name, order, "BSPMKLN"), file.is_matlab
        sizes = values.shape[3:]
        _note_samples(f"{name} {stored.shape}", values[0], request)
    else:
        order = _gain_axes(file, found, field, stored, known, request, convention)
        values, drops_last = axes.reordered(stored, name, order, "BMKP"), order[0] != "B"
        sizes = values.shape[1:3]
    known.update(zip(_SIZES, sizes, strict=False))
    in_decibels = field in ("gains", "snr") and "db" in f"{name.lower()}{request.options.gain_unit}"
    empty = np.flatnonzero([not drop.any() for drop in values] if convention != "ours" else [])
    if len(empty) == len(values) and not in_decibels:  # A script has only allocated them.
        raise ValueError(
            f"{name} is all zeros, so no UE would be heard: fill it in, or use the file's gains or "
            f"positions with {option('variables', f'{field}={NO_VARIABLE}')}"
        )
    if len(empty):
        request.report.warnings.append(
            f"{name} is all zeros in {len(empty)} of {len(values)} drops, first in drop "
            f"{empty[0]}: if those were never filled in, remove them"
        )
    return {field: Given(file.label(name), values)}, drops_last


def _correlation_axes(
    file: ArrayFile, name: str, known: dict[str, int], request: Request, convention: str
) -> str:
    shape = file.shapes[name]
    if file.is_matlab:  # MATLAB drops trailing axes of length 1.
        shape += (1,) * (4 - len(shape))
    if len(shape) not in (4, 5):
        raise ValueError(f"{name} has shape {shape}: give the correlation as (M, K, N·L, N·L)")
    sides = {"links-first": shape[-2:], "links-last": shape[:2]}
    fitting = [layout for layout, (rows, columns) in sides.items() if rows == columns]
    if len(fitting) == 2 and known.keys() >= {"ap_antennas", "ue_antennas"}:
        size = known["ap_antennas"] * known["ue_antennas"]
        fitting = [layout for layout in fitting if sides[layout][0] == size]
    if len(fitting) != 1 and (convention == "textbook" or leaf(name) == "R_Vec"):
        fitting = ["links-last"]
    if max(shape) == 1 or (
        len(fitting) == 2 and not file.is_matlab and name in ("correlation", "array")
    ):
        fitting = ["links-first"]
    layout = request.take("layout") or (fitting or ["links-first"])[0]
    if layout not in sides or (len(fitting) > 1 and not request.options.layout):
        raise ValueError(
            f"{name} has shape {shape}, which could be (M, K, NL, NL) or (NL, NL, M, K): say which "
            f"with {option('layout', *sides)}"
        )
    return "DDMKB" if layout == "links-last" else "BMKDD"[-len(shape) :]


def _antennas(size: int, known: dict[str, int]) -> tuple[int, int]:
    """L and N, for correlation matrices of `size` rows."""
    stated = {name: known[name] for name in ("ap_antennas", "ue_antennas") if name in known}
    if not stated and size > 1:
        raise ValueError(
            f"the file does not say how its {size}×{size} matrices split into AP and UE antennas: "
            "give L with --ap-antennas (ap_antennas= in Python)"
        )
    rows = stated.get("ap_antennas", size // stated.get("ue_antennas", 1))
    if rows * stated.get("ue_antennas", size // max(rows, 1)) != size:
        counts = " and ".join(f"{name} = {value}" for name, value in stated.items())
        raise ValueError(
            f"the correlation matrices are {size}×{size}, which does not fit {counts}: "
            "correct --ap-antennas, --ue-antennas or --layout"
        )
    return rows, size // rows


def _note_samples(name: str, drop: Array, request: Request) -> None:
    """Account one drop's channels, (S, P, M, K, L, N)."""
    report, (samples, paths) = request.report, drop.shape[:2]
    if paths > 1:
        report.read.append(f"{name}: {paths} paths of each link")
        report.assumed.append("each path has a random phase, so their powers add up")
        return
    report.read.append(f"{name}: {samples} samples of each link's channel")
    power = (abs(drop[:1000, 0]) ** 2).sum((-2, -1))
    alive = power[:, power.any(0)]
    if (
        alive.size
        and np.median(10 * np.log10(alive / alive.max(0) + 1e-6).std(0)) > _MOST_FADING_DB
    ):
        report.warnings.append(
            f"the samples in {name} differ far more in power than those of one link do: if an axis "
            "holds paths or drops, name it P or B in --axes (axes= in Python)"
        )


def _gain_axes(
    file: ArrayFile,
    found: dict[str, str],
    field: str,
    values: Array,
    known: dict[str, int],
    request: Request,
    convention: str,
) -> str:
    name, asked = found[field], axes.asked_axes(request)
    if values.dtype.kind == "c" or values.ndim > (4 if "P" in asked else 3):
        raise ValueError(
            f"{name} is {values.dtype} of shape {values.shape}, so it holds no gains: for channel "
            f"samples, add {option('variables', f'channels={name}')}"
        )
    if asked or convention == "textbook":
        return asked or "MKB"
    if values.ndim != 2:
        raise axes.unknown_order(name, values.shape, "MKB" if file.is_matlab else "BMK")
    fitting = {"MK": values.shape, "KM": values.shape[::-1]}
    for end, (size, sites) in enumerate(zip(_SIZES, _POSITIONS, strict=False)):
        counts = {known[size]} if size in known else set()
        if not counts and sites in found:
            readings = (axes.site_readings(file.read(found[sites]), last) for last in (False, True))
            counts = {table.shape[1] for each in readings for table in each.values()}
        fitting = {o: s for o, s in fitting.items() if len(counts) != 1 or s[end] in counts}
    if not (order := axes.grid_axes(request)) and len(fitting) != 1:
        raise ValueError(
            f"{name} has shape {values.shape}, and nothing says whether its rows are APs or UEs: "
            f"settle it with {option('layout', 'ap-rows', 'ue-rows')}"
        )
    return order or next(iter(fitting))


def _by_drop(
    field: NetworkField, name: str, values: Array, sizes: Shape, drops: int, drops_last: bool
) -> Array:
    """A field with a leading axis over the drops, of length 1 if they share it."""
    shape = field.shape(sizes)
    if len(shape) == 1 and field.name != "pilots" and values.size in {1, drops} - {shape[0]}:
        return values.reshape(-1, 1) if "heights" in field.name else values.ravel()  # one for all
    has_matrix_first = drops_last and field.holds_matrices
    stored = (*shape[-2:], *shape[:-2]) if has_matrix_first else shape
    for count in (1, drops):
        expected = (*stored, count) if drops_last else (count, *stored)
        if [n for n in values.shape if n != 1] == [n for n in expected if n != 1]:
            values = np.moveaxis(values.reshape(expected), -1 if drops_last else 0, 0)
            return np.moveaxis(values, (1, 2), (-2, -1)) if has_matrix_first else values
    each = f", or {expected} with one for each drop" if drops > 1 else ""
    raise ValueError(
        f"{name} has shape {values.shape}: give shape {stored}{each}, or leave it unread with "
        + option("variables", f"{field.name}={NO_VARIABLE}")
    )


def _pilots(sets: Array, num_ues: int) -> Array:
    """Pilot indices from Pset, whose column k lists UE k's group from 1, padded with 0 or NaN."""
    if sets.ndim != 2 or sets.shape[1] != num_ues:
        raise ValueError(f"Pset has shape {sets.shape}: give one column for each of {num_ues} UEs")
    groups = [frozenset(column[column > 0].tolist()) | {k + 1} for k, column in enumerate(sets.T)]
    for k, group in enumerate(groups):
        for member in group:
            if member % 1 or member > num_ues or groups[int(member) - 1] != group:
                raise ValueError(
                    f"Pset's column {k + 1} lists UE {member:g}, whose own column is missing or "
                    "differs: list in each column, from 1, all UEs on that UE's pilot"
                )
    return np.unique_inverse([min(group) for group in groups]).inverse_indices
