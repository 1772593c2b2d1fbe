"""The fields of a network, declared once for `Network`, batches and files."""

from typing import NamedTuple

Shape = tuple[int, int, int, int]


def axis_lengths(axes: str, network_shape: Shape) -> tuple[int, ...]:
    """The shape that the letters `axes` stand for, in a network with the given M, K, L, N."""
    lengths = dict(zip("MKLN", network_shape, strict=True))
    lengths |= {"D": lengths["L"] * lengths["N"], "1": 1, "2": 2}
    return tuple(lengths[axis] for axis in axes)


class NetworkField(NamedTuple):
    """One argument of `Network`.

    Attributes:
        name: the argument's name, and the variable's in a .npz file.
        axes: one letter for each axis: M, K, L, N, D for N·L, and 2 for (x, y).
        dtype: the type of its numbers.
        matlab_name: the variable's name in the paper's MATLAB package, if it has another there.
        feature: for a field that is None by default, what a task and a receiver must support
            to play a network that has it.
        format_version: the first version of the network files that can hold it.
        neutral: the value throughout such a field that is the same as not having it.
    """

    name: str
    axes: str
    dtype: type
    matlab_name: str = ""
    feature: str = ""
    format_version: int = 1
    neutral: int = 0

    def shape(self, network_shape: Shape) -> tuple[int, ...]:
        """The field's shape in a network whose M, K, L, N are `network_shape`."""
        return axis_lengths(self.axes, network_shape)

    @property
    def holds_matrices(self) -> bool:
        """Whether its last two axes are a matrix, which MATLAB users keep in the first two."""
        return len(self.axes) > 2


FIELDS = {
    field.name: field
    for field in (
        NetworkField("correlation", "MKDD", complex, "R_Vec"),
        NetworkField("ap_antennas", "", int, "L"),
        NetworkField("pilots", "K", int),
        NetworkField("max_power", "K", float),
        NetworkField("weights", "K", float),
        NetworkField("coherence_length", "", float),
        NetworkField("pilot_precoders", "KNN", complex),
        NetworkField("ap_positions", "M2", float),
        NetworkField("ue_positions", "K2", float),
        NetworkField("serving", "MK", bool, feature="clusters", format_version=2, neutral=1),
        NetworkField("line_of_sight", "MKLN", complex, feature="line_of_sight", format_version=2),
    )
}
OPTIONAL_FIELDS = tuple(field for field in FIELDS.values() if field.feature)
