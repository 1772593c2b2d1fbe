"""The units of gains and powers: from their names, from the user, or from their values."""

import re

import numpy as np

from cfenv.arrays import Array
from cfenv.importers.request import Account, Request, option

# Real links spread over tens of dB, and no network has even its weakest this far above the noise.
_IMPLAUSIBLE_LEAST_DB = 60.0
_IMPLAUSIBLE_WATTS = 5.0
_GAIN_WORDS = {"db": "gains in dB", "linear": "linear gains", "loss-db": "losses in dB"}
_POWER_WORDS = {"w": "W", "mw": "mW", "dbm": "dBm"}
# What a variable or a column may be called if it ought to have changed the result.
_MEANINGFUL = re.compile(
    r"pilot|power|weight|priorit|(?<!over)noise|sigma|serving|cluster|coheren|lineofsight|height|^tau"
    r"|^(p|pt|pu|ptx|pmax|mu|rho|d|z|los|hmean)(w|mw|dbm)?$"
)


def plain_name(name: str) -> str:
    """A name in one spelling: "Gain (dB)" and "gainDB" both give "gaindb"."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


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
    return re.split(r"[./]", name)[-1]


def linear_gains(values: Array, name: str, request: Request, usually_db: bool) -> Array:
    """Gains as ratios, from `values` that the file calls `name`.

    Args:
        values: real numbers in dB, linear, or losses in dB.
        name: the variable or the heading, which may hold the unit.
        request: its `gain_unit` has the last word.
        usually_db: take values that could be either for dB, instead of refusing them.
    """
    if np.isnan(values).any():
        raise ValueError(f"{name} holds NaN: give a gain for every link, -inf dB for a dead one")
    unit = request.take("gain_unit") or _gain_unit(values, name, request.report, usually_db)
    request.report.read.append(f"{name}: {_GAIN_WORDS[unit]}")
    if unit == "linear":
        if values.min() < 0:
            raise ValueError(
                f"{name} holds {values.min():g}, no linear gain: add {option('gain_unit', 'db')}"
            )
        return values.astype(float)
    if unit == "loss-db" and request.take("noise_dbm") is None:
        raise ValueError(
            f"{name} holds losses, which need the noise power: add {option('noise_dbm', '-94')}"
        )
    decibels = values.astype(float) * (-1 if unit == "loss-db" else 1)
    if decibels.max() == np.inf:
        raise ValueError(f"{name} holds an infinite gain: give finite values, or a gain of -inf dB")
    if 0 <= decibels.min() < decibels.max() <= 1:
        request.report.warnings.append(
            f"{name} lies between 0 and 1, which is implausible in dB: if it is linear, add "
            f"{option('gain_unit', 'linear')}"
        )
    return 10 ** (decibels.clip(max=400) / 10)


def _gain_unit(values: Array, name: str, report: Account, usually_db: bool) -> str:
    plain, least, most = plain_name(leaf_name(name)), values.min(), values.max()
    is_loss = "loss" in plain or plain in ("pl", "pldb")
    if (
        is_loss
        and least > 1
        and most > 20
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
    plain = plain_name(leaf_name(name))
    named = next((unit for unit in ("dbm", "mw") if plain.endswith(unit)), None)
    unit = request.take("power_unit") or named or usual
    request.report.read.append(f"{name}: power limits in {_POWER_WORDS[unit]}")
    if unit == "dbm":
        return 10 ** (np.clip(values, -300, 300) / 10 - 3)
    if unit == "w" and not request.take("power_unit") and np.max(values) > _IMPLAUSIBLE_WATTS:
        request.report.warnings.append(
            f"{name} is read as {np.max(values):g} W, which is implausible for a UE and looks like "
            f"dBm or mW: say which with {option('power_unit', 'dBm')}, or confirm it with W"
        )
    return values / 1000 if unit == "mw" else values
