"""Which variable of an array file holds which field."""

from collections.abc import Mapping

from cfenv.channels.fields import FIELDS as NETWORK_FIELDS
from cfenv.io.request import Request, option
from cfenv.io.units import leaf_name, plain_name, split_unit
from cfenv.io.variables import VariableFile
from cfenv.support.validation import unknown

# The names of the paper's MATLAB package. Other fields keep their own names in a .mat file.
MATLAB_NAMES = {
    **{name: field.matlab_name for name, field in NETWORK_FIELDS.items() if field.matlab_name},
    "ue_antennas": "N",
    "pilot_sets": "Pset",
}
# The textbook of Demir, Björnson and Sanguinetti counts APs with L and an AP's antennas with N.
TEXTBOOK_NAMES = {
    "correlation": "R",
    "gains": "gainOverNoisedB",
    "ap_antennas": "N",
    "num_aps": "L",
    "serving": "D",
    "max_power": "p",
    "num_pilots": "tau_p",
}
# The file's links are the first of these that it holds.
LINK_FIELDS = ("correlation", "channels", "gains")
FIELDS = (
    *NETWORK_FIELDS,
    "ue_antennas",
    "pilot_sets",
    "channels",
    "gains",
    "noise_dbm",
    "num_aps",
    "num_ues",
    "num_pilots",
)

GAIN_NAMES = (
    *(
        "gain",
        "gains",
        "gaindb",
        "gainsdb",
        "gainlinear",
        "gainlin",
        "beta",
        "betas",
        "betaa",
        "betadb",
    ),
    *("pathgain", "pathgaindb", "pathloss", "pathlossdb", "loss", "lossdb", "pl", "pldb"),
)
# Further names of each field, without regard to case or punctuation.
_ALIASES = {
    "gains": (*GAIN_NAMES, "gainovernoisedb"),
    "channels": ("channels", "channel", "channelsamples", "h", "hfreq", "cfr"),
    "pilots": ("pilotindex", "pilot"),
    "max_power": ("powerw", "powermw", "powerdbm", "maxpowermw", "maxpowerdbm"),
    "coherence_length": ("tauc",),
    "ap_positions": ("appositions", "appos", "aplocations"),
    "ue_positions": ("uepositions", "uepos", "uelocations"),
    "noise_dbm": ("noisedbm", "noisevariancedbm"),
}
# The fields whose names may end in a unit, and further names that they then have.
_WITH_UNITS: dict[str, set[str]] = {
    **{field: set() for field in ("gains", "ap_positions", "ue_positions")},
    "max_power": {"p", "power", "txpower", "pmax"},
}
# In place of a variable's name, this leaves a field unread.
NO_VARIABLE = "none"
_SIZES = {"num_aps": "M", "num_ues": "K"}


def is_textbook(file: VariableFile, request: Request) -> bool:
    """Whether the file is from the textbook's code, by its names or by the user's word."""
    shapes = {leaf_name(name): shape for name, shape in file.shapes.items()}
    if convention := request.take("convention"):
        return bool(convention == "textbook")
    if shapes.keys() & {"correlation", "R_Vec"}:
        return False
    if "gainOverNoisedB" in shapes or shapes.keys() >= {"R", "pilotIndex"}:
        return True
    if not shapes.keys() >= {"R", "L", "N", "K"} or "M" in shapes:
        return False
    sizes = {
        leaf_name(n): file.read(n).ravel()[:1].tolist()
        for n in file.shapes
        if leaf_name(n) in ("L", "N", "K")
    }
    return list(shapes["R"][:4]) == [*sizes["N"], *sizes["N"], *sizes["L"], *sizes["K"]]


def variable_names(
    file: VariableFile, renamed: Mapping[str, str], textbook: bool
) -> dict[str, str]:
    """The variable that holds each field. `renamed` is the user's own choice."""
    fields_by_alias = {name: field for field, name in MATLAB_NAMES.items()}
    names = {}
    for alias, name in renamed.items():
        if (field := fields_by_alias.get(alias, alias)) not in FIELDS:
            raise unknown("field", alias, FIELDS)
        if name not in file and name != NO_VARIABLE:
            raise unknown(f"variable in {file.path}:", name, file.shapes)
        names[field] = name
    special = {"num_ues": "K", **TEXTBOOK_NAMES} if textbook else _SIZES | MATLAB_NAMES
    free = [
        name
        for name in file.names
        if name not in names.values() and 0 not in file.shapes.get(name, ())
    ]
    wanted = [field for field in dict.fromkeys((*LINK_FIELDS, *FIELDS)) if field not in names]
    names = {field: name for field, name in names.items() if name in file}
    has_links = bool(names.keys() & LINK_FIELDS)
    for field in wanted:
        if not (has_links and field in LINK_FIELDS):
            if found := _find(file, free, field, special.get(field)):
                names[field] = found
            has_links = bool(names.keys() & LINK_FIELDS)
    if has_links or names.keys() >= {"ap_positions", "ue_positions"}:
        return names
    return names | _only_array(file)


def _find(file: VariableFile, free: list[str], field: str, special: str | None) -> str | None:
    """The field's variable: by the surest kind of name, and outside any struct if possible."""
    spellings = {plain_name(field), *_ALIASES.get(field, ())}
    aliased = [
        name
        for name in free
        if plain_name(leaf_name(name)) in spellings
        or (
            field in _WITH_UNITS
            and _without_unit(leaf_name(name)) in spellings | _WITH_UNITS[field]
        )
    ]
    for candidates in (
        [name for name in free if leaf_name(name) == special],
        [name for name in free if leaf_name(name) == field],
        # A scalar named h or gain is something else.
        [
            n
            for n in aliased
            if n in file.shapes and (field not in LINK_FIELDS or max(file.shapes[n], default=1) > 1)
        ],
    ):
        outermost = [name for name in candidates if name == leaf_name(name)] or candidates
        if len(outermost) > 1:
            raise ValueError(
                f"{' and '.join(outermost)} could each be the {field}: choose with "
                f"--variable {field}={outermost[0]} (variables= in Python)"
            )
        if outermost:
            return outermost[0]
    return None


def _without_unit(name: str) -> str | None:
    rest, unit = split_unit(name)
    return plain_name(rest) if unit else None


def _only_array(file: VariableFile) -> dict[str, str]:
    """What a file with one array and no names, such as a .npy file, holds by its shape and type."""
    if len(file.names) == 1 and file.names[0] in ("array", "arr_0"):
        values = file.read(name := file.names[0])
        square = values.ndim > 3 and values.shape[-1] == values.shape[-2]
        if square and abs(values - values.conj().mT).max() <= 1e-6 * abs(values).max():
            return {"correlation": name}
        if values.dtype.kind != "c" and values.ndim in (2, 3):
            return {"gains": name}
        if values.dtype.kind == "c" and values.ndim > 2:
            return {"channels": name}
    raise ValueError(
        f"{file.path} holds {file.listing()}, but no known name for the links. Say which it is "
        "with --variable correlation=NAME, --variable gains=NAME or --variable channels=NAME "
        "(variables= in Python). For the R of the textbook's code, add "
        f"{option('convention', 'textbook')}"
    )
