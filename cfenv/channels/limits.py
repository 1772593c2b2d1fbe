"""What a network may be: its size, its overhead, and the range of its numbers."""

import math

from cfenv.support.validation import check_memory

# Past this signal-to-noise ratio, double precision no longer resolves the noise.
MAX_SNR_DB = 140.0
MAX_GAIN_DB = 200.0
POWER_RANGE = (1e-10, 1e10)
MAX_WEIGHT = 1e6


def working_memory(
    num_aps: int, num_ues: int, ap_antennas: int, ue_antennas: int, group_size: int
) -> int:
    """About how many bytes one network and a receiver on it need at their peak."""
    links = (num_aps + 7) * num_ues
    width = group_size * ue_antennas
    numbers = (
        10 * links * (ap_antennas * ue_antennas) ** 2
        + 4 * links * ue_antennas * width
        + 2 * num_ues * width**2
        + 4 * (num_ues * ue_antennas) ** 2
        + num_aps**2
    )
    return 16 * numbers


def check_size(
    num_aps: int, num_ues: int, ap_antennas: int, ue_antennas: int, group_size: int
) -> None:
    """Refuse a network past the memory limit."""
    check_memory(
        f"a network with num_aps={num_aps}, num_ues={num_ues}, ap_antennas={ap_antennas} "
        f"and ue_antennas={ue_antennas}",
        working_memory(num_aps, num_ues, ap_antennas, ue_antennas, group_size),
        "make it smaller",
    )


def check_pilot_matrices(shape: tuple[int, int, int, int], pilot_length: int) -> None:
    """Refuse pilots of any shape, under which all UEs are partners, past the memory limit."""
    check_memory(
        f"pilot_matrices for num_aps={shape[0]} and num_ues={shape[1]}",
        pilot_matrix_memory(shape, pilot_length),
        "use fewer APs or UEs, or choose the pilots with joint_pilots",
    )


def pilot_matrix_memory(shape: tuple[int, int, int, int], pilot_length: int) -> int:
    """About how many bytes a reward under pilot matrices needs at its peak."""
    num_aps, num_ues, ap_antennas, ue_antennas = shape
    roots = 5 * num_aps * num_ues * ap_antennas**2 * ue_antennas * pilot_length
    return 16 * (7 * num_aps * (num_ues * ue_antennas) ** 2 + roots)


def sounding_memory(shape: tuple[int, int, int, int], soundings: int) -> int:
    """About how many bytes the soundings of one network need at their peak."""
    return 64 * math.prod(shape) * soundings


def check_overhead(num_pilots: int, ue_antennas: int, coherence_length: float) -> None:
    """Refuse pilots that fill the coherence block."""
    if not num_pilots * ue_antennas < coherence_length:
        raise ValueError(
            f"coherence_length is {coherence_length:g}, but {num_pilots} pilots for "
            f"{ue_antennas} UE antennas take {num_pilots * ue_antennas} symbols (τ_p ≥ τ_c): "
            "lengthen the coherence block or use fewer pilots"
        )
