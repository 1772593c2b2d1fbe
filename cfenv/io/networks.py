"""Loading and saving networks. docs/networks.md describes the files."""

import copy
import os
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, overload

import numpy as np

from cfenv.channels.network import Network
from cfenv.channels.scenario import generator
from cfenv.io import layouts, recipes, tables, units
from cfenv.io import variables as array_files
from cfenv.io.arrays import read_arrays
from cfenv.io.contents import Contents, build_network, note_assumptions
from cfenv.io.request import OPTIONS, Account, Request, option
from cfenv.io.sites import read_table, read_two_files
from cfenv.support.arrays import Seed
from cfenv.support.files import check_version
from cfenv.support.validation import check_memory, finite_array, whole_number

# What a folder of networks is searched for first, and all that can be read.
SUFFIXES = (".npz", ".mat", ".csv")
ALL_SUFFIXES = (*array_files.SUFFIXES, *tables.SUFFIXES)
# If even the best link is this far under the noise, the gains were probably never divided by it.
SUSPICIOUS_SNR_DB = -40.0
_SUSPICIOUSLY_STRONG_DB = 100.0


class NetworkFile(Sequence[Network]):
    """The drops of one file, each made into a network when it is asked for.

    Attributes:
        path: the file.
        report: what was read and in which units, what was assumed, and what went unused.
            Printing it gives the lines of `cfenv solve`.
    """

    def __init__(self, path: str | os.PathLike[str], seed: Seed = 0, **arguments: Any) -> None:
        self.path = Path(path).expanduser()
        options = {name: arguments.pop(name) for name in OPTIONS if name in arguments}
        generator(seed)
        request = self._request = Request(options, arguments, seed)
        self.report: Account = request.report
        files = [self.path, *(Path(each).expanduser() for each in [options.get("ue_file")] if each)]
        for file in files:
            _check_suffix(file)
        with self._errors_located():
            if request.take("ue_file"):
                self._contents = read_two_files(files[0], files[1], request)
            elif self.path.suffix.lower() in tables.SUFFIXES:
                self._contents = read_table(self.path, request)
            else:
                with closing(array_files.VariableFile(self.path)) as variables:
                    self._contents = _read_variables(variables, request)
            for name in arguments.keys() & {"max_power", "power_range"}:
                request.fields[name] = _in_watts(name, arguments[name], request)
            self._first = build_network(self._contents, 0, request)
        note_assumptions(self._contents, self._first, request)
        sizes = "{0} APs with {2} antennas and {1} UEs with {3}".format(*self._first.shape)
        self.report.read.insert(0, f"{len(self)} drops of " * (len(self) > 1) + sizes)
        request.note_unused_options()
        self._check_signal_to_noise()

    def __len__(self) -> int:
        return self._contents.count

    @overload
    def __getitem__(self, drop: int) -> Network: ...

    @overload
    def __getitem__(self, drop: slice) -> list[Network]: ...

    def __getitem__(self, drop: int | slice) -> Network | list[Network]:
        chosen = range(len(self))[drop]
        if isinstance(chosen, range):
            return [self[index] for index in chosen]
        with self._errors_located(f", drop {chosen}"):
            return build_network(self._contents, chosen, self._request) if chosen else self._first

    def __repr__(self) -> str:
        return f"<{len(self)} × {self._first!r} in {self.path}>"

    def one(self, drop: int | None) -> Network:
        """The network `drop`, which may be left out if the file holds only one."""
        if drop is None and len(self) > 1:
            raise ValueError(
                f"{self.path} holds {len(self)} drops: choose one with {option('drop', '0')}, or "
                "take them all with cfenv.load_networks"
            )
        if (index := whole_number("drop", drop or 0, 0)) >= len(self):
            raise ValueError(
                f"drop is {drop}, but {self.path} holds {len(self)}: count them from 0"
            )
        return self[index]

    @property
    def is_drawn(self) -> bool:
        """Whether the file gives only gains or positions, so that the model draws the rest."""
        return "correlation" not in self._contents and "channels" not in self._contents

    def with_own_fading(self, place: int) -> Network:
        """The first drop, with fading that no other file has, in this folder or another."""
        if not self.is_drawn:
            return self._first
        fields, request = self._contents.fields(0), copy.copy(self._request)
        given = np.float32(fields["gains" if "gains" in fields else "ue_sites"])
        base = int(generator(request.seed).integers(2**63))
        request.seed = np.random.default_rng([base, place, zlib.crc32(given.tobytes())])
        with self._errors_located():
            return build_network(self._contents, 0, request)

    def recipe(self) -> dict[str, Any] | None:
        """The variables of a file that holds these drops as they were given, if that is smaller."""
        if "correlation" in self._contents or len(self) == 1:
            return None
        samples = self._contents.fields(0).get("channels", ())
        if len(samples) > self._first.correlation.shape[-1]:
            return None
        return recipes.recipe_variables(self._contents, self._request)

    def warn(self, stacklevel: int = 3) -> None:
        """Give the report's warnings to Python's warning system."""
        for message in dict.fromkeys(self.report.warnings):
            warnings.warn(f"{self.path}: {message}", stacklevel=stacklevel)

    @contextmanager
    def _errors_located(self, place: str = "") -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            located = str(self.path) in str(error)
            raise ValueError(error if located else f"{self.path}{place}: {error}") from None

    def _check_signal_to_noise(self) -> None:
        snr = (self._first.gains * self._first.max_power).max(0)
        if 0 < snr.max() < 10 ** (SUSPICIOUS_SNR_DB / 10):
            self.report.warnings.append(
                f"the best link is {-10 * np.log10(snr.max()):.0f} dB under the noise, so the "
                "gains "
                "look as if they were not divided by the noise power: if so, give it with "
                f"{option('noise_dbm', '-94')}"
            )
        if snr.min() > 10 ** (_SUSPICIOUSLY_STRONG_DB / 10):
            self.report.warnings.append(
                f"every UE is over {10 * np.log10(snr.min()):.0f} dB above the noise, which is "
                "implausible: check the units, and that the noise power is not applied twice"
            )


def _read_variables(file: array_files.VariableFile, request: Request) -> Contents:
    if "format_version" in file and recipes.RECIPE in file:
        version = file.read("format_version").ravel()[0].item()
        check_version(file.path, whole_number("format_version", version, 1), recipes.FORMAT_VERSION)
        return recipes.read_recipe(file, request)
    return read_arrays(file, request)


def _in_watts(name: str, given: Any, request: Request) -> Any:
    if given is None:
        return None
    converted = units.watts(finite_array(name, given, None, float), name, request)
    return converted if isinstance(given, np.ndarray) else converted.tolist()


def load_networks(
    path: str | os.PathLike[str],
    *,
    noise_dbm: float | None = None,
    variables: Mapping[str, str] | None = None,
    layout: str | None = None,
    axes: str | None = None,
    gain_unit: str | None = None,
    power_unit: str | None = None,
    convention: str | None = None,
    ue_file: str | os.PathLike[str] | None = None,
    sheet: str | None = None,
    sites_in: str | None = None,
    seed: Seed = 0,
    **fields: Any,
) -> NetworkFile:
    """All drops of a file, as a sequence of networks whose `report` says how it was read.

    A file may hold correlation matrices, channel samples, gains or positions. If it is ambiguous,
    the error names the option to add. Anything doubtful is a warning.

    Args:
        path: a .npz, .npy, .mat, .h5, .csv, .txt or .xlsx file.
        noise_dbm: the noise power, if the file's gains are not yet divided by it.
        variables: the file's names for fields, such as {"correlation": "R"}.
        layout: for correlation matrices, "links-first" is (M, K, NL, NL) and "links-last"
            (NL, NL, M, K); for gains, "ap-rows" or "ue-rows".
        axes: a letter for each axis of the links' array, such as "MLKNS": M APs, K UEs, L and N
            their antennas, S samples, P paths, B drops, D a side of a correlation matrix, C the
            real and imaginary part. Or "sionna-uplink" or "sionna-downlink", for Sionna's arrays.
        gain_unit: "db", "linear" or "loss-db".
        power_unit: "W", "mW", "dBm" or "dBW".
        convention: whose letters and units the file has: the "textbook"'s or the "paper"'s.
        ue_file: the UEs' positions, if `path` holds only those of the APs.
        sheet: the name of a workbook's sheet.
        sites_in: whether an array of positions has its sites in "rows" or in "columns".
        seed: draws what gains or positions leave to the model: the fading and any shadowing.
        **fields: `Network` arguments that replace the file's, or `ue_antennas`. Gains and
            positions also take any `Scenario` field.

    Returns:
        The networks, as a sequence.
    """
    given = locals()
    file = NetworkFile(path, seed, **{name: given[name] for name in OPTIONS}, **fields)
    file.warn()
    return file


def load_network(
    path: str | os.PathLike[str],
    *,
    noise_dbm: float | None = None,
    variables: Mapping[str, str] | None = None,
    layout: str | None = None,
    seed: Seed = 0,
    drop: int | None = None,
    **fields: Any,
) -> Network:
    """Read one network from a file.

    Args:
        path: a .npz, .npy, .mat, .h5, .csv, .txt or .xlsx file.
        noise_dbm: the noise power in dBm, if the file's gains are not yet divided by it.
        variables: the file's names for fields, such as {"correlation": "R"}.
        layout: the order of the APs' and UEs' axes, as in `load_networks`.
        seed: draws what the file leaves to the model.
        drop: which of the file's many drops, counting from 0.
        **fields: any other argument of `load_networks`.

    Returns:
        The network, with its gains relative to the noise.
    """
    file = NetworkFile(
        path, seed, noise_dbm=noise_dbm, variables=variables, layout=layout, **fields
    )
    network = file.one(drop)
    file.warn()
    return network


def _check_suffix(file: Path) -> None:
    if file.suffix.lower() not in ALL_SUFFIXES:
        is_pickle = file.suffix.lower() in (".pt", ".pth", ".pkl", ".pickle")
        raise ValueError(
            f"{file} has the suffix {file.suffix!r}: give a {', '.join(ALL_SUFFIXES)} file"
            + is_pickle
            * (
                ". A pickle can run code, so we never open one. Save your tensor with "
                f"numpy.save({file.stem + '.npy'!r}, tensor.numpy(force=True))"
            )
        )


def save_network(
    network: Network, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a network as .npz, or as .mat with MATLAB's names and order of axes.

    Args:
        network: what to write.
        path: the file, whose suffix chooses the format.
        overwrite: whether to replace a file that exists.
    """
    if not isinstance(network, Network):
        raise ValueError(f"network is a {type(network).__name__}: call save_network(network, path)")
    file = _place_for([network], path)
    variables = layouts.network_variables(network, file.suffix.lower() == ".mat")
    array_files.write_variables(file, variables, overwrite)


def save_networks(
    networks: Sequence[Network], path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write networks of one size as one .npz or .mat file, which then loads without options.

    What `load_networks` gave for gains or positions is stored as it was given, and not expanded.

    Args:
        networks: what to write.
        path: the file, whose suffix chooses the format.
        overwrite: whether to replace a file that exists.
    """
    if isinstance(networks, NetworkFile):
        if (recipe := networks.recipe()) is not None:
            array_files.write_variables(Path(path).expanduser(), recipe, overwrite)
            return
        size = 3 * len(networks) * networks[0].correlation.nbytes
        check_memory(f"saving {len(networks)} drops", size, "give the task their own file")
    listed = list(networks) if isinstance(networks, Sequence) else []
    if not listed or not all(isinstance(network, Network) for network in listed):
        raise ValueError(
            "networks is empty or is not a list of networks: call save_networks(list, path)"
        )
    if len(shapes := {network.shape for network in listed}) > 1:
        raise ValueError(f"networks has the sizes {sorted(shapes)}: keep one size in a file")
    file = _place_for(listed, path)
    variables = layouts.many_network_variables(listed, file.suffix.lower() == ".mat")
    array_files.write_variables(file, variables, overwrite)


def _place_for(networks: Sequence[Network], path: str | os.PathLike[str]) -> Path:
    if any(network.has_unused_pilots for network in networks):
        raise ValueError(
            "a network has unused pilots, which a file cannot hold: save it as it was before "
            "with_choices, and keep the chosen pilots beside it"
        )
    return Path(path).expanduser()
