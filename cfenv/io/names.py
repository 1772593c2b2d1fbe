"""The one table of names: which variable or column holds which field, and in which unit."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping

from cfenv.channels.fields import FIELDS
from cfenv.io.options import Account, Request, option
from cfenv.support.validation import unknown

# What a field may be called besides its own name, without regard to case or punctuation.
_SPELLINGS = {
    **dict.fromkeys(FIELDS, ""),
    "channels": "channel channelsamples h hfreq cfr",
    "gains": "gain beta betas betaa pathgain pathloss loss pl gainovernoise",
    "snr": "",
    "pilots": "pilot pilotindex pilotid",
    "weights": "weight priority",
    "serving": "served serves",
    "coherence_length": "tauc",
    "max_power": "power txpower transmitpower uepower pmax p",
    "ap_power": "pap",
    "noise_dbm": "noise noisepower noisevariance noisevar noisefloor sigma2",
    "ap_positions": "appos aplocations",
    "ue_positions": "uepos uelocations",
    "ap_heights": "apheight apaltitude apelevation",
    "ue_heights": "ueheight uealtitude ueelevation",
    **dict.fromkeys(("ue_antennas", "num_aps", "num_ues", "num_pilots", "pilot_sets"), ""),
    # Only tables have these.
    "drop": "setup dropid realization realisation snapshot trial",
    "ap": "apid apindex",
    "ue": "ueid ueindex user",
    "type": "kind role node",
    **dict.fromkeys("xy", ""),
    "z": "height altitude alt elevation elev ele",
    "latitude": "lat",
    "longitude": "lon long lng",
    "position": "pos",
}
ARRAY_FIELDS = tuple(_SPELLINGS)[: list(_SPELLINGS).index("drop")]
# A file's links are the first of these that it holds.
LINKS = ("correlation", "channels", "gains", "snr")
# The letters of the paper's MATLAB package, and of the textbook by Demir, Björnson and Sanguinetti.
MATLAB_NAMES = {name: each.matlab_name for name, each in FIELDS.items() if each.matlab_name}
MATLAB_NAMES |= {"ue_antennas": "N", "pilot_sets": "Pset"}
PAPER_NAMES = MATLAB_NAMES | {"num_aps": "M", "num_ues": "K"}
TEXTBOOK_NAMES = {"correlation": "R", "gains": "gainOverNoisedB", "serving": "D", "max_power": "p"}
TEXTBOOK_NAMES |= {"ap_antennas": "N", "num_aps": "L", "num_ues": "K", "num_pilots": "tau_p"}
# In place of a variable's name, this leaves a field unread.
NO_VARIABLE = "none"

# The fields that have a unit, and those that may end a name without a separator, as in "powerdBm".
_ENDINGS = {
    **dict.fromkeys(("gains", "snr"), "db|linear|lin"),
    **dict.fromkeys(("max_power", "ap_power", "noise_dbm"), "dbm|dbw|mw|w"),
    **dict.fromkeys(("ap_positions", "ue_positions", "ap_heights", "ue_heights"), "km|m"),
    **dict.fromkeys(("x", "y", "z", "position"), "km|m"),
    **dict.fromkeys(("latitude", "longitude"), "deg"),
}
_SPELT_OUT = {
    **dict.fromkeys(("meter", "meters", "metre", "metres", "masl", "magl"), "m"),
    **dict.fromkeys(("kilometer", "kilometers", "kilometre", "kilometres"), "km"),
    **{"watt": "w", "watts": "w", "milliwatts": "mw", "feet": "ft", "miles": "mi"},
    **{"lin": "linear", "decibels": "db", "degrees": "deg"},
}
# What counts as a unit after a separator. In brackets, anything does.
_UNITS = {*_SPELT_OUT, *_SPELT_OUT.values(), "uw", "kw", "dbm", "dbw", "dbi", "np", "rad"}
_UNITS |= {"cm", "mm", "yd", "in"}
# What a variable or a column may be called if it ought to have changed the result.
_MEANINGFUL = re.compile(
    r"pilot|power|weight|priorit|(?<!over)noise|sigma|serving|cluster|coheren|lineofsight|height"
    r"|^tau|^(p|pt|pu|ptx|pmax|mu|rho|d|z|los|hmean)(w|mw|dbm)?$"
)


def plain(name: str) -> str:
    """A name in one spelling: "Gain (dB)" and "gainDB" both give "gaindb"."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def leaf(name: str) -> str:
    """A variable's own name, without the struct or the group that holds it."""
    return re.split(r"[./@](?![^(\[]*[)\]])", name)[-1]


def split_unit(name: str) -> tuple[str, str]:
    """A name in one spelling, and its unit: ("x", "km") for "X (km)", "x in km" or "x_km"."""
    text = name.replace("μ", "u").replace("µ", "u").replace("°", "deg")
    bracketed = re.fullmatch(r"(.*?)[(\[](?:in )?([^()\[\]]*)[)\]]\s*", text)
    found = bracketed or re.fullmatch(r"(.*?)(?: in |[\s_/]+)([^\W_]+)", text)
    if found is None or not (bracketed or plain(found[2]) in _UNITS):
        return plain(name), ""
    return plain(found[1]), _SPELT_OUT.get(plain(found[2]), plain(found[2]))


def unit_of(name: str, field: str) -> str:
    """The unit that the `name` of a field states, or an empty text."""
    stem, unit = split_unit(name)
    ending = re.fullmatch(f"(.*?)({_ENDINGS[field]})", stem)
    # A last m or w is a unit only after a name that we know.
    if unit or not ending or (len(ending[2]) == 1 and not _is_spelling(ending[1], field)):
        return unit
    return _SPELT_OUT.get(ending[2], ending[2])


def _is_spelling(stem: str, field: str) -> bool:
    return stem == plain(field) or stem in _SPELLINGS[field].split()


def means(name: str, field: str) -> bool:
    """Whether `name` is a spelling of `field`, perhaps with a unit."""
    stem, unit = split_unit(name)
    if field not in _ENDINGS:
        return _is_spelling(plain(re.sub(r"[(\[].*", "", name)), field)
    is_tilt = field in ("z", "ap_heights", "ue_heights") and unit in ("deg", "rad")
    if is_tilt or plain(name) == "p":  # Alone, that letter could be anything.
        return False
    return _is_spelling(stem, field) or _is_spelling(
        re.sub(f"({_ENDINGS[field]})$", "", stem), field
    )


def find_fields(
    names: Collection[str],
    fields: Iterable[str],
    request: Request,
    letters: Mapping[str, str] = {},
    fits: Callable[[str, str], bool] = lambda name, field: True,
) -> dict[str, str]:
    """Which of the `names` holds each of the `fields`, for those that a file has.

    Args:
        names: those of its variables or columns.
        fields: what to look for. Of the `LINKS`, only the first that is found counts.
        request: its `variables` have the last word.
        letters: the names of some fields in the file's convention.
        fits: whether what has a spelling of a field also has its shape.
    """
    by_letter = {letter: field for field, letter in MATLAB_NAMES.items()}
    chosen = {by_letter.get(key, key): n for key, n in (request.take("variables") or {}).items()}
    for field in chosen.keys() - _SPELLINGS.keys():
        raise unknown("field", field, _SPELLINGS)
    found = {field: chosen[field] for field in fields if chosen.get(field) in names}
    free = [name for name in names if name not in found.values()]
    for field in fields:
        if field in chosen or (field in LINKS and found.keys() & LINKS):
            continue
        spelt = [name for name in free if means(leaf(name), field) or means(name, field)]
        spelt = [name for name in spelt if fits(name, field)]
        # The surest kind of name wins, and then one outside any struct.
        kinds = (
            [name for name in free if leaf(name) == letters.get(field)],
            [name for name in free if leaf(name) == field and field in (*FIELDS, "channels")],
            [name for name in spelt if field == "max_power" and unit_of(name, field)],
            spelt,
        )
        candidates = next(filter(None, kinds), [])
        best, *rivals = [name for name in candidates if name == leaf(name)] or candidates or [""]
        if rivals:
            raise ValueError(
                f"{' and '.join([best, *rivals])} could each be the {field}: choose with "
                + option("variables", f"{field}={best}")
            )
        if best:
            found[field] = best
    return found


def check_chosen(names: Collection[str], request: Request, kind: str) -> None:
    """Refuse a variable or column that the user has named, and that the file lacks."""
    for name in {*(request.take("variables") or {}).values()} - {*names, NO_VARIABLE}:
        raise unknown(kind, name, names)


def note_unused(report: Account, kind: str, names: list[str], harmless: str = "$^") -> None:
    """Account variables or columns that played no part, and warn of any that look meaningful.

    Names that match the pattern `harmless` get no warning.
    """
    if names:
        report.unused.append(f"the {kind}{'s' if len(names) > 1 else ''} {', '.join(names)}")
    meaningful = [name for name in names if _MEANINGFUL.search(plain(leaf(name)))]
    if meaningful := [name for name in meaningful if not re.match(harmless, leaf(name))]:
        report.warnings.append(
            f"{', '.join(meaningful)} went unused: if such a {kind} matters, name its field with "
            "--variable FIELD=NAME, or give its value with --set (see docs/networks.md)"
        )
