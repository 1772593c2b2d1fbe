"""Loading and saving networks. docs/networks.md describes the files."""

import os
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import overload

import numpy as np

from cfenv.channels.network import Network
from cfenv.channels.scenario import generator
from cfenv.io import containers, own_files, tables, units
from cfenv.io.contents import Contents, add_textbook_defaults, build_network, note_assumptions
from cfenv.io.from_arrays import convention_of, from_arrays, sites_from_array
from cfenv.io.from_tables import from_table
from cfenv.io.options import Account, Request, option
from cfenv.io.units import Given
from cfenv.support.arrays import Seed
from cfenv.support.files import check_version
from cfenv.support.validation import check_memory, finite_array, whole_number

SUFFIXES = (*containers.SUFFIXES, *tables.SUFFIXES)


class NetworkFile(Sequence[Network]):
    """The drops of one file, each made into a network when it is asked for.

    Attributes:
        path: the file.
        report: what was read and in which units, what was assumed, and what went unused.
            Printing it gives the lines of `cfenv solve`.
        ap_power: for a downlink, the APs' power limit in watts, if the file or the user gives one.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        seed: Seed = 0,
        is_downlink: bool = False,
        /,
        **options: object,
    ) -> None:
        generator(seed)
        self.path = Path(path).expanduser()
        request = self._request = Request(options, seed)
        self.report: Account = request.report
        asked = request.fields.pop("ap_power", None) if is_downlink else None
        with self._errors_located():
            self._contents, convention, self._ap_power = _read(self.path, request)
            self._first = build_network(self._contents, 0, request, request.seed)
            snr = (self._first.gains * self._first.max_power).max(0)
            units.check_signal_to_noise(snr, self._contents, request, convention == "ours")
            self.ap_power = self._settled_ap_power(asked, is_downlink)
        note_assumptions(self._contents, self._first, request)
        sizes = "{0} APs with {2} antennas and {1} UEs with {3}".format(*self._first.shape)
        self.report.read.insert(0, f"{len(self)} drops of {sizes}" if len(self) > 1 else sizes)
        request.note_unused_options()

    def _settled_ap_power(self, asked: object, is_downlink: bool) -> float | None:
        power = self._ap_power
        if power and (asked is not None or not is_downlink):
            self._request.take("power_unit")
            reason = "ap_power replaces" if is_downlink else "only a downlink uses"
            self.report.unused.append(f"the APs' {power.name}, which {reason}")
        if asked is not None:
            power = Given("ap_power", finite_array("ap_power", asked, None, float))
        if not power and is_downlink:
            self.report.assumed.append("the task's power limit at each AP")
        if not power or not is_downlink:
            return None
        limits = Given(f"the APs' {power.name}", units.watts(power, self._request))
        return units.one_value(limits, "all APs have one limit, so give it with --set ap_power=1")

    def __len__(self) -> int:
        return self._contents.count

    @overload
    def __getitem__(self, drop: int) -> Network: ...
    @overload
    def __getitem__(self, drop: slice) -> list[Network]: ...
    def __getitem__(self, drop: int | slice) -> Network | list[Network]:
        chosen, seed = range(len(self))[drop], self._request.seed
        if isinstance(chosen, range):
            return [self[index] for index in chosen]
        if not chosen:
            return self._first
        if isinstance(seed, int | np.integer):
            seed = np.random.default_rng([seed, chosen])
        with self._errors_located(f", drop {chosen}"):
            return build_network(self._contents, chosen, self._request, seed)

    def __repr__(self) -> str:
        return f"<{len(self)} × {self._first!r} in {self.path}>"

    def one(self, drop: int | None) -> Network:
        """The network `drop`, which may be left out if the file holds only one."""
        if drop is None and len(self) > 1:
            raise ValueError(
                f"{self.path} holds {len(self)} drops: choose one with {option('drop', 0)}, or "
                "take them all with cfenv.load_networks"
            )
        if (index := whole_number("drop", drop or 0, 0)) >= len(self):
            raise ValueError(f"drop is {drop}, but {self.path} holds {len(self)}: count from 0")
        return self[index]

    @property
    def is_drawn(self) -> bool:
        """Whether the file gives only gains or positions, so that the model draws the rest."""
        return self._contents.is_drawn

    def with_own_fading(self, place: int) -> Network:
        """The first drop, with fading that no other file has, in this folder or another."""
        if not self.is_drawn:
            return self._first
        fields = self._contents.fields(0)
        given = np.float32(fields["gains" if "gains" in fields else "ue_sites"])
        base = int(generator(self._request.seed).integers(2**63))
        rng = np.random.default_rng([base, place, zlib.crc32(given.tobytes())])
        with self._errors_located():
            return build_network(self._contents, 0, self._request, rng)

    def variables(self, is_matlab: bool) -> dict[str, object]:
        """What our own file holds of these drops: a recipe, if that is smaller."""
        samples = len(self._contents.fields(0).get("channels", ()))
        is_small = (
            "correlation" not in self._contents and samples <= self._first.correlation.shape[-1]
        )
        variables = None
        if is_small and len(self) > 1:
            variables = own_files.of_recipe(self._contents, self._request)
        if variables is None:
            size = 3 * len(self) * self._first.correlation.nbytes
            check_memory(f"saving {len(self)} drops", size, "give the task their own file")
            variables = own_files.of_networks(self[:], is_matlab)
        if self._ap_power:
            variables["ap_power_w"] = units.watts(self._ap_power, self._request)
        return variables

    def warn(self) -> None:
        """Give the report's warnings to Python's warning system."""
        for message in dict.fromkeys(self.report.warnings):
            warnings.warn(f"{self.path}: {message}", stacklevel=3)

    @contextmanager
    def _errors_located(self, place: str = "") -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            is_located = str(self.path) in str(error)
            raise ValueError(error if is_located else f"{self.path}{place}: {error}") from None


def _read(path: Path, request: Request) -> tuple[Contents, str, Given | None]:
    """A file's contents, its convention, and any powers of its APs."""
    contents, given, convention = None, dict[str, Given](), ""
    files = {"ap": path, "ue": ues.expanduser()} if (ues := request.take("ue_file")) else {"": path}
    for end, own in files.items():
        _check_suffix(own)
        if own.suffix.lower() in tables.SUFFIXES:
            given |= from_table(own, request, end)
            continue
        with containers.open_arrays(own) as file:
            convention = "" if end else convention_of(file, request)
            is_recipe = convention == "ours" and own_files.RECIPE in file.variables
            if convention == "ours":
                version = units.one_value(Given("format_version", file.read("format_version")))
                newest = own_files.RECIPE_VERSION if is_recipe else own_files.DROPS_VERSION
                check_version(own, whole_number("format_version", version, 1), newest)
            if is_recipe:
                units.settle_asked_powers(request)
                contents = own_files.read_recipe(file, request)
                if "ap_power_w" in file.variables:
                    given["ap_power"] = Given("ap_power_w", file.read("ap_power_w"))
            else:
                given |= (
                    sites_from_array(file, end, request)
                    if end
                    else from_arrays(file, request, convention)
                )
    ap_power = given.pop("ap_power", None)
    contents = contents or units.settle(given, request, convention)
    if convention == "textbook":
        add_textbook_defaults(contents, request)
    return contents, convention, ap_power


def _check_suffix(file: Path) -> None:
    if file.suffix.lower() in (".pt", ".pth", ".pkl", ".pickle"):
        raise ValueError(
            f"{file} is a pickle, which can run code, so we never open it: save your tensor with "
            f"numpy.save({file.stem + '.npy'!r}, tensor.numpy(force=True))"
        )
    if file.suffix.lower() not in SUFFIXES:
        raise ValueError(
            f"{file} has the suffix {file.suffix!r}: give a {', '.join(SUFFIXES)} file"
        )


def load_networks(
    path: str | os.PathLike[str], *, seed: Seed = 0, **options: object
) -> NetworkFile:
    """All drops of a file, as a sequence of networks whose `report` says how it was read.

    A file may hold correlation matrices, channel samples, gains or positions. If it is ambiguous or
    implausible, the error names the option that settles it.

    Args:
        path: a .npz, .npy, .mat, .h5, .csv, .txt or .xlsx file.
        seed: draws what gains or positions leave to the model: the fading and any shadowing.
        **options: those of `cfenv.Reading`, such as `noise_dbm` or `axes`. Any other is an argument
            of `Network` that replaces the file's, or `ue_antennas`. Gains and positions also take
            any field of `Scenario`.

    Returns:
        The networks, as a sequence.
    """
    file = NetworkFile(path, seed, **options)
    file.warn()
    return file


def load_network(
    path: str | os.PathLike[str], *, seed: Seed = 0, drop: int | None = None, **options: object
) -> Network:
    """Read one network from a file.

    Args:
        path: a .npz, .npy, .mat, .h5, .csv, .txt or .xlsx file.
        seed: draws what the file leaves to the model.
        drop: which of the file's many drops, counting from 0.
        **options: those of `load_networks`.

    Returns:
        The network, with its gains relative to the noise.
    """
    file = NetworkFile(path, seed, **options)
    network = file.one(drop)
    file.warn()
    return network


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
    _check_savable([network])
    file = Path(path).expanduser()
    variables = own_files.of_network(network, file.suffix.lower() == ".mat")
    containers.write_arrays(file, variables, overwrite)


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
    file = Path(path).expanduser()
    is_matlab = file.suffix.lower() == ".mat"
    if isinstance(networks, NetworkFile):
        variables = networks.variables(is_matlab)
    else:
        _check_savable(networks if isinstance(networks, Sequence) else [])
        variables = own_files.of_networks(networks, is_matlab)
    containers.write_arrays(file, variables, overwrite)


def _check_savable(networks: Sequence[Network]) -> None:
    if not networks or not all(isinstance(network, Network) for network in networks):
        raise ValueError(
            "networks is empty or is not a list of networks: call save_networks(list, path)"
        )
    if len(shapes := {network.shape for network in networks}) > 1:
        raise ValueError(f"networks has the sizes {sorted(shapes)}: keep one size in a file")
    if any(network.has_unused_pilots for network in networks):
        raise ValueError(
            "a network has unused pilots, which a file cannot hold: save it as it was before "
            "with_choices, and keep the chosen pilots beside it"
        )
