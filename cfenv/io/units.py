"""The units of gains and powers: from their names, from the user, or from their values."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from cfenv.io.request import Account, Request, option
from cfenv.support.arrays import Array

# Real links spread over tens of dB, and no network has even its weakest this far above the noise.
_IMPLAUSIBLE_LEAST_DB = 60.0
_IMPLAUSIBLE_WATTS = 5.0
_GAIN_WORDS = {"db": "gains in dB", "linear": "linear gains", "loss-db": "losses in dB"}
_POWER_WORDS = {"w": "W", "mw": "mW", "uw": "µW", "dbm": "dBm", "dbw": "dBW"}
_METRES = {"m": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344}
_SPELT_OUT = {
    **dict.fromkeys(("meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("kilometer", "kilometers", "kilometre", "kilometres"), "km"),
    **dict.fromkeys(("watt", "watts"), "w"),
    **{"feet": "ft", "miles": "mi", "milliwatts": "mw", "lin": "linear", "decibels": "db"},
}
# What counts as a unit at the end of a name. In brackets, anything does.
_UNITS = {*_POWER_WORDS, *_METRES, *_SPELT_OUT, "db", "linear", "deg", "kw", "in", "dbi", "np"}
# Units are told from about this many values, which spares a copy of a large array.
_ENOUGH_VALUES = 1_000_000
# What a variable or a column may be called if it ought to have changed the result.
_MEANINGFUL = re.compile(
    r"pilot|power|weight|priorit|(?<!over)noise|sigma|serving|cluster|coheren|lineofsight|height|^tau"
    r"|^(p|pt|pu|ptx|pmax|mu|rho|d|z|los|hmean)(w|mw|dbm)?$"
)


def plain_name(name: str) -> str:
    """A name in one spelling: "Gain (dB)" and "gainDB" both give "gaindb"."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def split_unit(name: str) -> tuple[str, str]:
    """A name without its unit, and that in our spelling: ("x", "km") for "x (km)" or "x_km"."""
    found = re.fullmatch(
        r"(.*?)\s*[(\[](?:in )?([^()\[\]]*)[)\]]\s*|(.*?)(?: in |[\s_/]+)([^\W_]+)", name
    )
    if found is None:
        return name, ""
    unit = plain_name((found[2] or found[4] or "").replace("μ", "u").replace("µ", "u"))
    if found[4] is not None and unit not in _UNITS:
        return name, ""
    return found[1] or found[3] or "", _SPELT_OUT.get(unit, unit)


def _stated(name: str, known: Collection[str], endings: Sequence[str] = ()) -> str:
    """The unit that `name` states, if any. It may also be one of `endings`, as in "powerdBm"."""
    own = split_unit(name)[1]
    unit = own or next((end for end in endings if plain_name(leaf_name(name)).endswith(end)), "")
    if unit and unit not in known:
        raise ValueError(
            f"{name} is in {unit}, which is not known here: convert it to one of "
            f"{', '.join(known)}, and write that unit in its name"
        )
    return unit


def metres(name: str, report: Account) -> float:
    """How many metres the unit in `name` is."""
    unit = _stated(name, _METRES, ("km",)) or "m"
    if unit != "m":
        report.read.append(f"{name}: converted from {unit}")
    return _METRES[unit]


def note_unused(report: Account, kind: str, names: list[str], harmless: str = "$^") -> None:
    """Account variables or columns that played no part, and warn of any that look meaningful.

    Names that match the pattern `harmless` get no warning.
    """
    if names:
        report.unused.append(f"the {kind}{'s' * (len(names) > 1)} {', '.join(names)}")
    meaningful = [name for name in names if _MEANINGFUL.search(plain_name(leaf_name(name)))]
    meaningful = [name for name in meaningful if not re.match(harmless, leaf_name(name))]
    if meaningful:
        remedy = "name its field with --variable FIELD=NAME" if kind == "variable" else "rename it"
        report.warnings.append(
            f"{', '.join(meaningful)} went unused: if such a {kind} matters, {remedy}, or give its "
            "value with --set (see docs/networks.md)"
        )


def leaf_name(name: str) -> str:
    """A variable's own name, without the struct or the group that holds it."""
    return re.split(r"[./@](?![^(\[]*[)\]])", name)[-1]


def linear_gains(values: Array, name: str, request: Request, usually_db: bool) -> Array:
    """Gains as ratios, from `values` that the file calls `name`. See `checked_unit`."""
    return as_ratios(values, checked_unit(values, name, request, usually_db))


def checked_unit(values: Array, name: str, request: Request, usually_db: bool) -> str:
    """Whether `values` are "db", "linear" or "loss-db", or a ValueError if they do not fit that.

    Args:
        values: real numbers in dB, linear, or losses in dB.
        name: the variable or the heading, which may hold the unit.
        request: its `gain_unit` has the last word.
        usually_db: take values that could be either for dB, instead of refusing them.
    """
    some = values[:: max(1, values.size // _ENOUGH_VALUES)].astype(float)
    some = some[~np.isnan(some)] if not np.isnan(some).all() else np.zeros(1)
    stated = _stated(name, ("db", "linear"))
    unit = request.take("gain_unit") or _gain_unit(some, name, request.report, usually_db)
    if stated and stated not in unit:
        request.report.warnings.append(f"{name} is read as {_GAIN_WORDS[unit]}, as gain_unit says")
    request.report.read.append(f"{name}: {_GAIN_WORDS[unit]}")
    least, most = float(values.min()), float(values.max())
    dead = {"db": "-inf", "linear": "0", "loss-db": "inf"}[unit]
    if np.isnan(least):
        raise ValueError(
            f"{name} holds NaN: give a value for every link, and {dead} for a dead one"
        )
    if unit == "linear":
        if least < 0:
            raise ValueError(
                f"{name} holds {least:g}, no linear gain: add {option('gain_unit', 'db')}"
            )
        return unit
    if unit == "loss-db" and request.take("noise_dbm") is None:
        raise ValueError(
            f"{name} holds losses, which need the noise power: add {option('noise_dbm', '-94')}"
        )
    if (least if unit == "loss-db" else -most) == -np.inf:
        raise ValueError(f"{name} holds an infinite gain: give finite values, or {dead} if dead")
    if unit == "loss-db" and least <= 1 < most:
        request.report.warnings.append(
            f"{name} holds a loss of {least:g} dB, which no real link has: write inf if it is dead"
        )
    if unit == "db" and 0 <= least < most <= 1:
        request.report.warnings.append(
            f"{name} lies between 0 and 1, which is implausible in dB: if it is linear, add "
            f"{option('gain_unit', 'linear')}"
        )
    return unit


def as_ratios(values: Array, unit: str) -> Array:
    """Gains in one of the units of `checked_unit`, as new linear ones."""
    if unit == "linear":
        return np.array(values, float, order="C")
    return 10 ** ((values.astype(float) * (-1 if unit == "loss-db" else 1)).clip(max=400) / 10)


def _gain_unit(values: Array, name: str, report: Account, usually_db: bool) -> str:
    plain, least, most = plain_name(leaf_name(name)), values.min(), values.max()
    is_loss = "loss" in plain or plain in ("pl", "pldb")
    if (
        is_loss
        and least >= 0
        and most > 20
        and "lin" not in plain.replace("link", "")
        and ("db" in plain or values[values < np.inf].max(initial=0) < 400)
    ):
        return "loss-db"
    if "lin" in plain.replace("link", ""):
        return "linear"
    looks_like_losses = least > _IMPLAUSIBLE_LEAST_DB and np.median(values) < 400
    if "db" in plain:
        if looks_like_losses:
            report.warnings.append(
                f"every gain is over {least:.0f} dB: if these are losses, add "
                f"{option('gain_unit', 'loss-db')}"
            )
        return "db"
    if least < 0:
        report.assumed.append(f"{name} is in dB, as it has negative values")
        return "db"
    if most <= 1 and (most > 0 or not usually_db):
        report.assumed.append(f"{name} is linear, as it lies between 0 and 1")
        return "linear"
    if plain.startswith("beta"):
        report.assumed.append(f"{name} is linear, as β usually is")
        return "linear"
    if usually_db and not looks_like_losses and not is_loss and most < 200:
        report.assumed.append(f"{name} is in dB")
        if most > 1000 * least > 0:
            report.warnings.append(
                f"{name} is read as dB, but it has no negative value and spans {least:g} to "
                f"{most:g}: if it is linear, add {option('gain_unit', 'linear')}"
            )
        return "db"
    raise ValueError(
        f"{name} runs from {least:g} to {most:g}, which could be gains in dB, linear gains or "
        f"losses in dB: add --gain-unit db, --gain-unit linear or {option('gain_unit', 'loss-db')}"
    )


def watts(values: Array, name: str, request: Request, usual: str = "w") -> Array:
    """Powers in watts, from `values` whose unit is in their `name`, in the request, or `usual`."""
    stated = _stated(name, _POWER_WORDS, ("dbm", "dbw", "mw"))
    unit = request.take("power_unit") or stated or usual
    if stated and stated != unit:
        request.report.warnings.append(
            f"{name} is read in {_POWER_WORDS[unit]}, as power_unit says"
        )
    request.report.read.append(f"{name}: power limits in {_POWER_WORDS[unit]}")
    if unit in ("dbm", "dbw"):
        return 10 ** (np.clip(values, -300, 300) / 10 - 3 * (unit == "dbm"))
    is_guess = not stated and not request.take("power_unit")
    if unit == "mw" and is_guess and np.max(values) < _IMPLAUSIBLE_WATTS:
        request.report.warnings.append(
            f"{name} is read as {np.max(values):g} mW, which is very little for a UE: if it and "
            f"the gains are in watts, add {option('power_unit', 'W')}"
        )
    if unit == "w" and is_guess and np.max(values) > _IMPLAUSIBLE_WATTS:
        request.report.warnings.append(
            f"{name} is read as {np.max(values):g} W, which is implausible for a UE and looks like "
            f"dBm or mW: say which with {option('power_unit', 'dBm')}, or confirm it with W"
        )
    return values / {"w": 1, "mw": 1e3, "uw": 1e6}[unit]
