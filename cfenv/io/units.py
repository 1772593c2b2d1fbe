"""The units of what a file gives, settled alike for every format. What is in doubt is refused."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from cfenv.channels.scenario import Scenario
from cfenv.io.contents import ByDrop, Contents, as_ratios
from cfenv.io.names import LINKS, NO_VARIABLE, leaf, note_unused, plain, split_unit, unit_of
from cfenv.io.options import Request, option
from cfenv.support.arrays import Array
from cfenv.support.validation import finite_array

_GAIN_WORDS = {"db": "gains in dB", "linear": "linear gains", "loss-db": "losses in dB"}
_POWER_WORDS = {"w": "W", "mw": "mW", "uw": "µW", "dbm": "dBm", "dbw": "dBW"}
_METRES = {"m": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344}
# A phone sends with less than this many watts, and with more than this many dBm or mW.
_PHONE_POWER = 5.0
# Real links spread over tens of dB. No network has even its weakest this far above the noise,
_STRONG_DB = 60.0
# and no gain or loss is this large.
_NO_DECIBELS = 400.0
# Sites that all lie within this many metres were probably given in kilometres or degrees.
_SMALL_EXTENT = 10.0
_HIGHEST_MOUNTAIN = 9000.0
# The Earth as a sphere, which gives distances to within 0.6 %. A flat map serves a town.
_METRES_PER_DEGREE, _TOWN_EXTENT = 6_371_009 * np.pi / 180, 100e3


class Given(NamedTuple):
    """A field in the file's unit, with a leading axis over the drops, of length 1 if shared."""

    name: str
    values: Array


def settle(given: dict[str, Given], request: Request, convention: str = "") -> Contents:
    """What a file gives, in watts, metres and ratios.

    Args:
        given: by field. Positions are (drops, sites, 2 or 3), and gains (drops, M, K, paths).
        request: the user's options, and the account.
        convention: "textbook", or "ours" for a file that we wrote, whose values are as meant.
    """
    given, contents = dict(given), Contents(max(len(each.values) for each in given.values()))
    is_ours, usual_power = convention == "ours", "mw" if convention == "textbook" else "w"
    settle_asked_powers(request)
    if power := given.pop("max_power", None):
        contents.add("max_power", power.values if is_ours else watts(power, request, usual_power))
    _add_sites(contents, given, request, is_drawn=not given.keys() & LINKS)
    noise, links = given.pop("noise_dbm", None), next(filter(given.get, LINKS), "")
    name, values = given.pop(links, Given("", np.zeros(1)))
    if links == "snr":
        contents.by_drop["gains"] = _gains_of_snr(Given(name, values), contents, request)
    elif links == "gains":
        contents.by_drop["gains"] = _gains(Given(name, values), request)
    elif links == "channels":
        if subcarriers := request.take("subcarriers"):
            request.report.read.append(f"{name}: its power times {subcarriers} subcarriers")
        contents.by_drop[links] = ByDrop(
            values * subcarriers**0.5 if subcarriers else values, "paths"
        )
    elif links:
        contents.by_drop[links] = values
    if convention == "textbook" and links in ("correlation", "gains"):
        # Its gains are over the noise in the unit of its power, which is usually the milliwatt.
        in_watts = power and request.take("power_unit") in ("w", "dbw")
        contents.noise_dbm, contents.noise_is_a_unit = None if in_watts else 0.0, True
    elif links != "snr":
        contents.noise_dbm = request.take("noise_dbm")
    if noise and contents.noise_dbm is None and not contents.noise_is_a_unit and links != "snr":
        contents.noise_dbm = _noise_dbm(noise, contents, request)
    elif noise:
        request.report.unused.append(noise.name)
    _require_noise(name if links == "gains" else "", contents, request)
    for field, each in given.items():
        contents.add(field, each.values)
        if each.name:
            request.report.read.append(f"{each.name}: {field.replace('_', ' ')}")
    return contents


def settle_asked_powers(request: Request) -> None:
    """Put the UEs' powers that the user has given into watts."""
    for field in ("max_power", "power_range"):
        if (asked := request.fields.get(field)) is not None:
            converted = watts(Given(field, finite_array(field, asked, None, float)), request)
            request.fields[field] = (
                converted if isinstance(asked, np.ndarray) else converted.tolist()
            )


def _stated(name: str, field: str, known: Collection[str]) -> str:
    if (unit := unit_of(leaf(name), field) or split_unit(name)[1]) and unit not in known:
        raise ValueError(
            f"{name} is in {unit}, which is not known here: convert it to one of "
            f"{', '.join(known)}, and write that unit in its name"
        )
    return unit


def watts(power: Given, request: Request, usual: str = "w") -> Array:
    """Power limits in watts. Their unit is in their name, or the request, or is the `usual` one."""
    name, values = power
    stated, asked = _stated(name, "max_power", _POWER_WORDS), request.take("power_unit")
    sets_powers = not {"max_power", "power_range", "ap_power"}.isdisjoint(request.asked)
    if stated and asked not in (None, stated) and not sets_powers:
        raise ValueError(f"power_unit is {asked!r}, but {name} states its own: leave it out")
    unit, least, most = stated or asked or usual, np.min(values), np.max(values)
    if not (stated or asked) and (least < 0 or (most > _PHONE_POWER) == (unit == "w")):
        others = ("dBm", "mW", "W") if unit == "w" else ("W", "mW", "dBm")
        raise ValueError(
            f"{name} is {least if least < 0 else most:g} without a unit, which is implausible in "
            f"{_POWER_WORDS[unit]}: give its unit with {option('power_unit', *others)}"
        )
    request.report.read.append(f"{name}: power limits in {_POWER_WORDS[unit]}")
    return _in_watts(values, unit)


def _in_watts(values: Array, unit: str) -> Array:
    if unit in ("dbm", "dbw"):
        return 10 ** (np.clip(values, -300, 300) / 10 - (3 if unit == "dbm" else 0))
    return values / {"w": 1, "mw": 1e3, "uw": 1e6}[unit]


def one_value(given: Given, remedy: str = "give one number") -> float:
    """The number that all of a field's entries repeat."""
    name, values = given
    if not values.size or (values != values.flat[0]).any():
        raise ValueError(f"{name} holds {len(np.unique(values))} different values: {remedy}")
    return float(finite_array(name, values.flat[0], (), float))


def _noise_dbm(noise: Given, contents: Contents, request: Request) -> float | None:
    """The file's own noise power, unless its gains are already divided by it."""
    is_chosen = noise.name in (request.take("variables") or {}).values()
    if not is_chosen and ((noise.values == 1).all() or _strongest(contents) >= 1):
        if unit_of(noise.name, "noise_dbm"):  # No path gain reaches 1.
            request.report.unused.append(f"{noise.name}, as the gains are already over the noise")
        else:
            note_unused(request.report, "value", [noise.name])
        return None
    remedy = f"give the noise power with {option('noise_dbm', -94)}"
    unit = _stated(noise.name, "noise_dbm", _POWER_WORDS) or ("dbm" if is_chosen else "")
    value = one_value(noise, remedy)
    if not unit or abs(value) > 300 or (value <= 0 and unit not in ("dbm", "dbw")):
        raise ValueError(f"{noise.name} is {value:g} {unit or 'without a unit'}: {remedy}")
    return value if unit == "dbm" else float(10 * np.log10(_in_watts(np.array(value), unit)) + 30)


def _strongest(contents: Contents) -> float:
    """The largest gain of the first drop, or 0 for a file of positions."""
    first = contents.fields(0)
    if "channels" in first:
        return float(np.mean(abs(first["channels"]) ** 2, (0, 3, 4)).max())
    return float(abs(first.get("correlation", first.get("gains", np.zeros(1)))).max())


def _require_noise(name: str, contents: Contents, request: Request) -> None:
    """Refuse what calls itself a path gain, or is a loss, if no noise power is known."""
    is_loss = name and contents.by_drop["gains"].form == "loss-db"
    if (
        contents.noise_dbm is None
        and not contents.noise_is_a_unit
        and (is_loss or ("path" in name.lower() and _strongest(contents) < 1))
    ):
        raise ValueError(
            f"{name} holds {'losses' if is_loss else 'path gains'}, which need the noise power: "
            f"add {option('noise_dbm', -94)}"
        )


def _gains(gains: Given, request: Request) -> ByDrop:
    """Gains (drops, M, K) in a known unit, from those of each path."""
    name, values = gains
    has_paths = values.shape[-1] > 1
    is_padded = has_paths and not np.isnan(values).all()  # NaN pads the links with fewer paths.
    known = values[~np.isnan(values)] if is_padded else values
    least, most = float(known.min()), float(known.max())
    unit = request.take("gain_unit") or _gain_unit(name, known)
    request.report.read.append(f"{name}: {_GAIN_WORDS[unit]}")
    dead = {"db": "-inf", "linear": "0", "loss-db": "inf"}[unit]
    if np.isnan(least):
        raise ValueError(
            f"{name} holds NaN: give a value for every link, and {dead} for a dead one"
        )
    if unit == "linear" and least < 0:
        raise ValueError(f"{name} holds {least:g}, no linear gain: add {option('gain_unit', 'db')}")
    if (least if unit == "loss-db" else -most) == -np.inf:
        raise ValueError(f"{name} holds an infinite gain: give finite values, or {dead} if dead")
    if unit == "loss-db" and least <= 1 < most:
        raise ValueError(
            f"{name} holds a loss of {least:g} dB, which no link has: write inf if dead"
        )
    if not has_paths:
        return ByDrop(values[..., 0], unit)
    request.report.read.append(f"{name}: up to {values.shape[-1]} paths, whose powers add up")
    return ByDrop(np.nansum(as_ratios(values, unit), -1), "linear")


def _gain_unit(name: str, values: Array) -> str:
    """The unit that a name states, or else the only one that the values allow."""
    word = plain(leaf(name)).replace("link", "")
    in_name = "db" if "db" in word else "linear" if "lin" in word else ""
    stated = _stated(name, "gains", ("db", "linear")) or in_name
    least, most = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
    largest = values.max(where=values < np.inf, initial=0)
    is_loss = "loss" in word or word in ("pl", "pldb")
    if stated == "linear":
        if not is_loss or most <= 1:
            return "linear"
        raise ValueError(f"{name} holds linear losses: give their inverses, or losses in dB")
    if is_loss and least >= 0 and most > 20 and (stated or largest < _NO_DECIBELS):
        return "loss-db"
    if least < 0 or (stated and least <= _STRONG_DB and not least < most <= 1):
        return "db"
    if not stated and (most <= 1 or word.startswith("beta")):  # The field's β is linear.
        return "linear"
    likely = (
        ("linear", "db")
        if most <= 1
        else ("loss-db", "db", "linear")
        if least > _STRONG_DB
        else _GAIN_WORDS
    )
    doubt = (
        "is implausible in dB" if stated else "could be gains in dB, linear gains or losses in dB"
    )
    raise ValueError(
        f"{name} runs from {least:g} to {most:g}, which {doubt}: add {option('gain_unit', *likely)}"
    )


def _gains_of_snr(snr: Given, contents: Contents, request: Request) -> ByDrop:
    """The gains that give these signal-to-noise ratios at the UEs' full power."""
    given = _gains(snr, request)
    power = contents.by_drop.get("max_power", contents.shared.get("max_power"))
    if power is None and request.fields.get("power_range"):
        raise ValueError(f"{snr.name} holds for one power: give max_power in place of power_range")
    if power is None:
        power = request.fields.get("max_power", Scenario.model_fields["max_power"].default)
    request.report.read.append(f"{snr.name}: the SNR when a UE sends at its full power")
    by_ue = np.reshape(power, (len(power) if "max_power" in contents.by_drop else 1, 1, -1))
    if by_ue.shape[-1] not in (1, given.values.shape[-1]) or not (by_ue > 0).all():
        raise ValueError(f"max_power is {power}: give one positive number, or one for each UE")
    return ByDrop(as_ratios(given.values, given.form) / by_ue, "linear")


def metres(lengths: Given, request: Request) -> Array:
    """Lengths in metres. Their unit is in their name or in the request, or else is the metre."""
    unit = _stated(lengths.name, "position", _METRES) or request.take("length_unit") or "m"
    if unit != "m":
        request.report.read.append(f"{lengths.name}: converted from {unit}")
    return _METRES[unit] * lengths.values


def _add_sites(
    contents: Contents, given: dict[str, Given], request: Request, is_drawn: bool
) -> None:
    """Move the positions and heights from `given` into `contents`."""
    ends = {
        end: given.pop(f"{end}_positions") for end in ("ap", "ue") if f"{end}_positions" in given
    }
    in_degrees = [split_unit(each.name) == ("latitudelongitude", "deg") for each in ends.values()]
    if len(set(in_degrees)) > 1:
        raise ValueError("only one kind of site is in degrees: give the APs and the UEs alike")
    sites = {}
    for end, each in ends.items():
        own = (
            _on_a_plane(each.values, ends["ap"].values[0, 0])
            if any(in_degrees)
            else metres(each, request)
        )
        if own.shape[-1] == 2 and (heights := given.pop(f"{end}_heights", None)):
            ground, above = np.broadcast_arrays(own, metres(heights, request)[..., None])
            own = np.concatenate([ground, above[..., :1]], -1)
        kind = f"{own.shape[1]} {end.upper()}s{' with their heights' if own.shape[-1] == 3 else ''}"
        request.report.read.append(f"{each.name}: the positions of {kind}")
        contents.add(f"{end}_sites", own)
        sites[end] = own[0]
    if idle := [given.pop(name).name for name in ("ap_heights", "ue_heights") if name in given]:
        note_unused(request.report, "variable", idle)
    if not is_drawn:
        return
    if sites["ap"].shape[-1] != sites["ue"].shape[-1]:
        raise ValueError("only one kind of site has heights: give both, or neither")
    extent = np.ptp(np.concatenate([*sites.values()]), axis=0)
    is_sure = any(in_degrees) or unit_of(ends["ap"].name, "position") or request.take("length_unit")
    if 0 < extent[:2].max() < _SMALL_EXTENT and not is_sure:
        raise ValueError(
            f"all sites lie within {extent[:2].max():.2g} m, as if they were in kilometres (name "
            "degrees latitude and longitude): give their unit with "
            f"{option('length_unit', 'km', 'm')}"
        )
    if extent[2:].sum() > _HIGHEST_MOUNTAIN:
        raise ValueError(f"the heights differ by {extent[2]:g} m: state their unit, as in z (m)")


def _on_a_plane(degrees: Array, origin: Array) -> Array:
    """The metres east and north of `origin`, (..., 2), from latitudes and longitudes."""
    for axis, (name, most) in enumerate({"latitude": 90, "longitude": 360}.items()):
        if (wrong := degrees[..., axis][abs(degrees[..., axis]) > most]).size:
            raise ValueError(f"a {name} is {wrong[0]:g}: give decimal degrees up to {most}")
    north, east = np.moveaxis((degrees - origin + 180) % 360 - 180, -1, 0)
    ground = _METRES_PER_DEGREE * np.stack([east * np.cos(np.radians(origin[0])), north], -1)
    if (distances := np.linalg.norm(ground, axis=-1)).max() > _TOWN_EXTENT:
        furthest = degrees.reshape(-1, 2)[distances.argmax()].tolist()
        raise ValueError(
            f"the site at {furthest} is {distances.max() / 1e3:.0f} km from the first: correct it, "
            f"or keep to sites within {_TOWN_EXTENT / 1e3:g} km"
        )
    return ground


def check_signal_to_noise(snr: Array, contents: Contents, request: Request, is_ours: bool) -> None:
    """Refuse a network whose UEs' best `snr`, (K,), shows that its noise is wrong."""
    with np.errstate(divide="ignore"):
        weakest, strongest = 10 * np.log10([snr.min(), snr.max()])
    is_divided, remedy = contents.noise_dbm is not None and not contents.noise_is_a_unit, ""
    if -np.inf < strongest < -40:
        fault = f"the best link is {-strongest:.0f} dB under the noise"
        if not is_divided:
            remedy = (
                "so the gains were not divided by the noise power (if they were, that is 30 dBm): "
                f"give it with {option('noise_dbm', -94)}"
            )
    elif weakest > 100:
        fault = f"every UE is over {weakest:.0f} dB above the noise"
        if is_divided:
            unread = f"add {option('variables', f'noise_dbm={NO_VARIABLE}')}"
            remedy = "so the gains were already divided by the noise power: " + (
                unread if request.options.noise_dbm is None else "leave noise_dbm out"
            )
    else:
        return
    if remedy and not is_ours and any(name in contents for name in LINKS):
        raise ValueError(f"{fault}, {remedy}")
    request.report.warnings.append(f"{fault}, which is implausible: check the units")
