"""Loading and saving networks."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.arrays import Array, Seed
from cfenv.io import layouts
from cfenv.io.sites import network_from_table
from cfenv.io.variables import VariableFile, write_variables
from cfenv.radio.network import Network
from cfenv.validation import finite_array, unknown

SUFFIXES = (".npz", ".mat", ".csv")
# If even the best link is this far under the noise, the gains were probably never divided by it.
SUSPICIOUS_SNR_DB = -40.0


def load_network(
    path: str | os.PathLike[str],
    *,
    noise_dbm: float | None = None,
    variables: Mapping[str, str] | None = None,
    layout: str | None = None,
    seed: Seed = 0,
    **fields: Any,
) -> Network:
    """A network from a .npz, .mat or .csv file. docs/networks.md describes the layouts.

    Args:
        noise_dbm: the noise power, if the file's gains are not yet divided by it.
        variables: the file's names for fields, such as {"correlation": "R"}.
        layout: settles an ambiguous file. For arrays, "links-first" is (M, K, NL, NL) and
            "links-last" (NL, NL, M, K); for a grid of gains, "ap-rows" or "ue-rows".
        seed: draws what a CSV table leaves to the model: the fading and any shadowing.
        **fields: `Network` arguments that replace the file's, or `ue_antennas`. A CSV table
            also takes any `Scenario` field.
    """
    file = Path(path).expanduser()
    if file.suffix.lower() not in SUFFIXES:
        raise ValueError(
            f"{file} has the suffix {file.suffix!r}: give a {', '.join(SUFFIXES)} file"
        )
    noise = None
    if noise_dbm is not None:
        decibels = float(finite_array("noise_dbm", noise_dbm, (), float))
        if abs(decibels) > 300:
            raise ValueError(f"noise_dbm is {noise_dbm}: give dBm, such as -94")
        noise = 10 ** (decibels / 10 - 3)
    try:
        if file.suffix.lower() == ".csv":
            network = network_from_table(file, noise, layout, seed, fields)
        else:
            network = _from_arrays(file, noise, variables or {}, layout, fields)
    except ValueError as error:
        raise ValueError(error if str(file) in str(error) else f"{file}: {error}") from None
    _warn_if_not_normalised(file, network.gains * network.max_power)
    return network


def _from_arrays(
    path: Path,
    noise: float | None,
    variables: Mapping[str, str],
    layout: str | None,
    fields: dict[str, Any],
) -> Network:
    for name in fields.keys() - set(layouts.FIELDS):
        raise unknown("argument", name, (*layouts.FIELDS, "noise_dbm", "variables", "layout"))
    arguments = layouts.network_arguments(VariableFile(path), variables, layout, fields)
    if noise is not None:
        arguments["correlation"] = arguments["correlation"] / noise
    return Network(**arguments)


def _warn_if_not_normalised(path: Path, snr: Array) -> None:
    best = snr.max()
    if 0 < best < 10 ** (SUSPICIOUS_SNR_DB / 10):
        warnings.warn(
            f"the best link in {path} is {-10 * np.log10(best):.0f} dB under the noise, so the "
            "gains look as if they were not divided by the noise power: if so, give it with "
            "--noise-dbm (noise_dbm= in Python), such as -94",
            stacklevel=3,
        )


def save_network(
    network: Network, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a network as .npz, or as .mat with MATLAB's names and order of axes."""
    if not isinstance(network, Network):
        raise ValueError(f"network is a {type(network).__name__}: call save_network(network, path)")
    file = Path(path).expanduser()
    write_variables(
        file, layouts.network_variables(network, file.suffix.lower() == ".mat"), overwrite
    )
