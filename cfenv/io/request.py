"""What the user asked of a network file, and the account of how it was read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cfenv.support.arrays import Array, Seed
from cfenv.support.validation import finite_array, unknown

_CHOICES = {
    "gain_unit": ("db", "linear", "loss-db"),
    "power_unit": ("w", "mw", "dbm", "dbw"),
    "convention": ("textbook", "paper"),
    "sites_in": ("rows", "columns"),
}
OPTIONS = ("noise_dbm", "variables", "layout", "axes", "ue_file", "sheet", *_CHOICES)


@dataclass
class Account:
    """How a file was read, in lines for people.

    Attributes:
        read: what was taken from the file, and in which units.
        assumed: what the file left open, and what stands in for it.
        unused: the variables, columns and options that played no part.
        warnings: whatever may make the result wrong.
    """

    read: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def lines(self) -> list[str]:
        """The first three as text, each under its heading."""
        kinds = {"Read": self.read, "Assumed": self.assumed, "Unused": self.unused}
        return [
            f"{'' if place else heading + ':':9}{line}"
            for heading, lines in kinds.items()
            for place, line in enumerate(dict.fromkeys(lines))
        ]

    def __str__(self) -> str:
        warnings = (f"Warning: {line}" for line in dict.fromkeys(self.warnings))
        return "\n".join([*self.lines(), *warnings])


class Request:
    """The options of `load_networks`. It notes which ones a reader takes, so none goes unheeded."""

    def __init__(
        self, options: Mapping[str, Any], fields: Mapping[str, Any], seed: Seed = 0
    ) -> None:
        self.fields, self.seed, self.report = dict(fields), seed, Account()
        self.asked = tuple(fields)  # A stored recipe adds its own to `fields`.
        self._options = {name: value for name, value in options.items() if value is not None}
        self._taken: set[str] = set()
        # For each table of sites so far: its first latitude and longitude, or None if in metres.
        self.origins: list[Array | None] = []
        for name, choices in _CHOICES.items():
            if name in self._options:
                if str(self._options[name]).lower() not in choices:
                    raise unknown(name, self._options[name], choices)
                self._options[name] = self._options[name].lower()
        if "noise_dbm" in self._options:
            given = self._options["noise_dbm"]
            self._options["noise_dbm"] = float(finite_array("noise_dbm", given, (), float))
            if abs(self._options["noise_dbm"]) > 300:
                raise ValueError(f"noise_dbm is {given}: give dBm, such as -94")

    def take(self, name: str) -> Any:
        """An option's value, or None if it was not given."""
        self._taken.add(name)
        return self._options.get(name)

    def doubt(self, reading: str, other: str, remedy: str) -> None:
        """Warn that a `reading` was chosen although an `other` is plausible, with its `remedy`."""
        self.report.assumed.append(reading)
        self.report.warnings.append(f"{reading}: if {other}, add {remedy}")

    def note_unused_options(self) -> None:
        """Account the options that no reader took."""
        for name, value in self._options.items():
            if name not in self._taken and value != {}:
                self.report.unused.append(f"the option {name} = {value!r}")
                self.report.warnings.append(f"{name} is {value!r}, but this file has no use for it")


def option(name: str, value: str) -> str:
    """An option as an error message offers it, for the command line and for Python."""
    return f"--{name.replace('_', '-')} {value} ({name}= in Python)"
