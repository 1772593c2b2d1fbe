"""What the user may ask of a network file, and the account of how it was read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from cfenv.support.arrays import Seed
from cfenv.support.validation import Count, Real, Settings

_ANY_CASE = BeforeValidator(lambda given: given.lower() if isinstance(given, str) else given)


class Reading(Settings):
    """The options for reading a network file, in Python and on the command line."""

    noise_dbm: Annotated[Real, Field(ge=-300, le=300)] | None = None
    """The noise power in dBm, if the file lacks it and its gains are not yet divided by it."""
    variables: Mapping[str, str] | None = None
    """The variable or column that holds a field, such as R for correlation; none leaves it out."""
    layout: Literal["links-first", "links-last", "ap-rows", "ue-rows"] | None = None
    """For correlations, links-first (M, K, NL, NL) or links-last. For gains, ap-rows or ue-rows."""
    axes: str | None = None
    """A letter for each axis of the links, such as MLKNS, or sionna-uplink or sionna-downlink."""
    gain_unit: Annotated[Literal["db", "linear", "loss-db"] | None, _ANY_CASE] = None
    """The unit of the gains: db, linear or loss-db."""
    power_unit: Annotated[Literal["w", "mw", "dbm", "dbw"] | None, _ANY_CASE] = None
    """The unit of the powers that state none, in the file or the options: W, mW, dBm or dBW."""
    length_unit: Annotated[Literal["m", "km", "ft"] | None, _ANY_CASE] = None
    """The unit of the positions that state none: m, km or ft."""
    subcarriers: Count | None = None
    """The number of subcarriers by which the file has divided each link's power, as in DeepMIMO."""
    convention: Annotated[Literal["textbook", "paper"] | None, _ANY_CASE] = None
    """Whose letters and units the file has: textbook or paper."""
    ue_file: Path | None = None
    """The UEs' positions, if the file holds only those of the APs."""
    sheet: str | None = None
    """The name of a workbook's sheet."""
    sites_in: Annotated[Literal["rows", "columns"] | None, _ANY_CASE] = None
    """Whether an array of positions has its sites in rows or in columns."""


@dataclass
class Account:
    """How a file was read, in lines for people.

    Attributes:
        read: what was taken from the file, and in which units.
        assumed: what the file left open, and what stands in for it.
        unused: the variables, columns and options that played no part.
        warnings: whatever deserves a second look.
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
    """One reading of a file. It notes which options are taken, so that none goes unheeded.

    Args:
        arguments: the options of `Reading`, and the network's `fields` that replace the file's.
        seed: draws what the file leaves to the model.
    """

    def __init__(self, arguments: Mapping[str, Any], seed: Seed) -> None:
        options = {name: v for name, v in arguments.items() if name in Reading.model_fields}
        self.options, self.seed, self.report = Reading(**options), seed, Account()
        self.fields = {name: value for name, value in arguments.items() if name not in options}
        self.asked = tuple(self.fields)  # A stored recipe adds its own to `fields`.
        self._taken: set[str] = set()

    def take(self, name: str) -> Any:
        """An option's value, or None if it was not given."""
        self._taken.add(name)
        return getattr(self.options, name)

    def note_unused_options(self) -> None:
        """Account the options that no reader took."""
        for name, value in self.options:
            if name not in self._taken and value not in (None, {}):
                self.report.unused.append(f"the option {name} = {value!r}")
                self.report.warnings.append(f"{name} is {value!r}, but this file has no use for it")


def option(name: str, *values: object) -> str:
    """An option with its possible values, as an error offers it for the command and for Python."""
    flag = "variable" if name == "variables" else name.replace("_", "-")
    return " or ".join(f"--{flag} {value}" for value in values) + f" ({name}= in Python)"
