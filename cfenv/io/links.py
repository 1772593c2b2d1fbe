"""An array file's links, in our order of axes: correlations, channel samples or gains."""

from typing import Any, NamedTuple, cast

import numpy as np

from cfenv.channels.scenario import Scenario
from cfenv.io import units
from cfenv.io.axes import PRESETS, letters_of, reordered, unknown_order
from cfenv.io.contents import ByDrop
from cfenv.io.positions import site_tables, sure_count
from cfenv.io.request import Request, option
from cfenv.io.variables import VariableFile
from cfenv.support.arrays import Array
from cfenv.support.validation import unknown, whole_number

LAYOUTS = ("links-first", "links-last")
GRID_LAYOUTS = ("ap-rows", "ue-rows")
POSITIONS = ("ap_positions", "ue_positions")
# The power of one Rayleigh-faded number varies by 5.6 dB.
_MOST_FADING_DB, _SAMPLES_LOOKED_AT = 9.0, 1000


class LinkArray(NamedTuple):
    """The array that sets a file's sizes."""

    arrays: dict[str, Any]  # by field, each with a leading axis over the drops
    sizes: dict[str, int]  # the numbers of antennas, where they are known
    shape: tuple[int, int, int, int]  # M, K, L, N
    drops: int
    drops_last: bool  # whether the file's other variables end, as in MATLAB, with the drops' axis


def with_unit(file: VariableFile, name: str) -> str:
    """A variable's name, followed by any unit that the file states for it."""
    return f"{name} ({file.units[name]})" if name in file.units else name


def read_links(
    file: VariableFile,
    names: dict[str, str],
    known: dict[str, Any],
    request: Request,
    textbook: bool,
) -> LinkArray:
    """The file's links, given the variables' `names` and the sizes that are `known` so far."""
    antennas: dict[str, Any] = {
        name: known[name] for name in ("ap_antennas", "ue_antennas") if name in known
    }
    if "correlation" in names:
        return _correlation(file, names["correlation"], antennas, request, textbook)
    if "channels" in names:
        return _channels(file, names["channels"], antennas, request)
    counts = [known.get(size) for size in ("num_aps", "num_ues")]
    given = {name: file.read(name) for field in POSITIONS if (name := names.get(field))}
    arrays, drops, drops_last = {}, 1, file.is_matlab
    if "gains" in names:
        for end, field in enumerate(POSITIONS):
            counts[end] = (
                counts[end] or (field in names and sure_count(given[names[field]])) or None
            )
        arrays["gains"], drops_last = _gains(file, names["gains"], counts, request, textbook)
        drops, *counts = arrays["gains"].values.shape
    elif len(given) < 2:
        raise ValueError(
            f"{file.path} holds {file.listing()}: add the links, or both kinds of position"
        )
    else:
        tables = site_tables(given, counts, None, drops_last, request)
        drops, counts = max(map(len, tables)), [table.shape[1] for table in tables]
    drawn = (
        antennas.get(name, Scenario.model_fields[name].default)
        for name in ("ap_antennas", "ue_antennas")
    )
    shape: Any = (*counts, *drawn)
    return LinkArray(arrays, antennas, shape, drops, drops_last)


def _correlation(
    file: VariableFile, name: str, antennas: dict[str, Any], request: Request, textbook: bool
) -> LinkArray:
    values, axes = file.read(name), request.take("axes")
    if axes is None:
        if file.is_matlab and values.ndim < 4:  # MATLAB drops trailing axes of length 1.
            values = values.reshape(values.shape + (1,) * (4 - values.ndim))
        if values.ndim not in (4, 5):
            raise ValueError(
                f"{name} has shape {values.shape}: give the correlation as (M, K, N·L, N·L)"
            )
        usual = "links-last" if textbook or units.leaf_name(name) == "R_Vec" else None
        usual = usual or (
            "links-first" if not file.is_matlab and name in ("correlation", "array") else None
        )
        layout = request.take("layout") or _infer_layout(values.shape, name, antennas, usual)
        if layout not in LAYOUTS:
            raise unknown("layout", layout, LAYOUTS)
        axes = "DDMKB" if layout == "links-last" else "BMKDD"[-values.ndim :]
    correlation = reordered(values, name, axes, "BMKDD")
    count, num_aps, num_ues, size, _ = correlation.shape
    rows = _ap_antennas(size, antennas)
    request.report.read.append(f"{name} {values.shape}: the links' correlation matrices")
    shape, drops_last = (num_aps, num_ues, rows, size // rows), axes.upper().startswith("D")
    return LinkArray({"correlation": correlation}, {"ap_antennas": rows}, shape, count, drops_last)


def _infer_layout(
    shape: tuple[int, ...], name: str, antennas: dict[str, Any], usual: str | None
) -> str:
    first, last = shape[-2] == shape[-1], shape[0] == shape[1]
    if first and last and len(antennas) == 2:
        size = antennas["ap_antennas"] * antennas["ue_antennas"]
        first, last = shape[-1] == size, shape[0] == size
    if first != last:
        return "links-first" if first else "links-last"
    if usual or not first or max(shape) == 1:
        return usual or "links-first"
    raise ValueError(
        f"{name} has shape {shape}, which could be (M, K, NL, NL) or (NL, NL, M, K): "
        f"say which with --layout links-first or {option('layout', 'links-last')}"
    )


def _channels(
    file: VariableFile, name: str, antennas: dict[str, Any], request: Request
) -> LinkArray:
    values, axes = file.read(name), request.take("axes")
    if axes is None:
        if name != "channels" or values.ndim != 5:
            raise unknown_order(name, values.shape, "SMKLN"[: max(3, values.ndim)])
        axes = "SMKLN"
        request.report.assumed.append(
            "the axes of channels are samples, APs, UEs, AP antennas, UE antennas"
        )
    letters = letters_of(axes, values, name, request)
    split = reordered(values, name, letters, "BSPMKLN")
    (drops, samples, paths), shape = split.shape[:3], cast(Any, split.shape[3:])
    if paths > 1:
        request.report.read.append(f"{name} {values.shape}: {paths} paths of each link")
        request.report.assumed.append("each path has a random phase, so their powers add up")
    else:
        request.report.read.append(
            f"{name} {values.shape}: {samples} samples of each link's channel"
        )
    if samples > 1 and "P" not in letters and _look_unalike(split[0, :, 0]):
        request.report.warnings.append(
            f"the samples in {name} differ far more in power than those of one link do: if an axis "
            "holds paths or drops, name it P or B in --axes (axes= in Python)"
        )
    channels = ByDrop(split, "paths")
    return LinkArray({"channels": channels}, {}, shape, drops, file.is_matlab)


def _look_unalike(samples: Array) -> bool:
    """Whether the links' power varies over `samples`, (S, M, K, L, N), more than fading allows."""
    power = (abs(samples[:_SAMPLES_LOOKED_AT]) ** 2).sum((-2, -1))
    alive = power[:, power.any(0)]
    levels = 10 * np.log10(alive / alive.max(0) + 1e-6) if alive.size else np.zeros((1, 1))
    return bool(np.median(levels.std(0)) > _MOST_FADING_DB)


def _gains(
    file: VariableFile, name: str, counts: list[int | None], request: Request, textbook: bool
) -> tuple[ByDrop, bool]:
    """Linear gains (B, M, K), and whether the file keeps the drops last."""
    values, axes = file.read(name), request.take("axes")
    has_paths = "P" in str(axes).upper() and str(axes).lower() not in PRESETS
    if values.dtype.kind == "c" or values.ndim > 3 + has_paths:
        raise ValueError(
            f"{name} is {values.dtype} of shape {values.shape}, so it holds no gains: for channel "
            f"samples, add --variable channels={name} (variables= in Python)"
        )
    if axes is None and textbook:
        axes = "MKB"
    elif axes is None and values.ndim == 2:
        axes = "MK" if _grid_layout(values.shape, name, counts, request) == "ap-rows" else "KM"
    elif axes is None:
        raise unknown_order(name, values.shape, "MKB" if file.is_matlab else "BMK")
    given, label = reordered(values, name, axes, "BMKP"), with_unit(file, name)
    if has_paths:
        is_path = ~np.isnan(given)  # NaN pads the links that have fewer paths.
        unit = units.checked_unit(given[is_path] if is_path.any() else given, label, request, False)
        request.report.read.append(f"{name}: up to {given.shape[-1]} paths, whose powers add up")
        gains = ByDrop(np.nansum(units.as_ratios(given, unit), -1), "linear")
    else:
        gains = ByDrop(given[..., 0], units.checked_unit(given[..., 0], label, request, False))
    return gains, not axes.upper().startswith("B")


def _grid_layout(
    shape: tuple[int, ...], name: str, counts: list[int | None], request: Request
) -> str:
    if (layout := request.take("layout")) is not None:
        if layout not in GRID_LAYOUTS:
            raise unknown("layout for gains", layout, GRID_LAYOUTS)
        return layout
    fits = [
        layout
        for layout, sizes in zip(GRID_LAYOUTS, (shape, shape[::-1]), strict=True)
        if all(count in (None, size) for count, size in zip(counts, sizes, strict=True))
    ]
    if len(fits) != 1:
        raise ValueError(
            f"{name} has shape {shape}, and nothing says whether its rows are APs or UEs: settle "
            "it "
            f"with --layout ap-rows or {option('layout', 'ue-rows')}"
        )
    return fits[0]


def _ap_antennas(size: int, fields: dict[str, Any]) -> int:
    known = {
        name: whole_number(name, fields[name], 1)
        for name in ("ap_antennas", "ue_antennas")
        if name in fields
    }
    if not known and size > 1:
        raise ValueError(
            f"the file does not say how its {size}×{size} matrices split into AP and UE antennas: "
            "give L with --ap-antennas (ap_antennas= in Python)"
        )
    rows = known.get("ap_antennas", size // known.get("ue_antennas", 1))
    if rows * known.get("ue_antennas", size // max(rows, 1)) != size:
        counts = " and ".join(f"{name} = {value}" for name, value in known.items())
        raise ValueError(
            f"the correlation matrices are {size}×{size}, which does not fit {counts}: "
            "correct --ap-antennas, --ue-antennas or --layout"
        )
    return rows
