"""I-WMMSE, stronger optimisers, heuristics, and the experiments of Wang et al. (2023)."""

from cfenv.solvers.accelerated import iwmmse_fast
from cfenv.solvers.ascent import gradient_ascent
from cfenv.solvers.heuristics import eigenbeam, no_precoding, random_precoders
from cfenv.solvers.wmmse import Solution, iwmmse

from . import downlink as downlink
from .choices import choice_ascent
from .pilots import joint_ascent, least_error_pilots
from .power_control import power_control
from .search import iwmmse_converged, iwmmse_search
from .solvers import gradient_iterates, iwmmse_fast_iterates, iwmmse_iterates

__all__ = [
    "Solution",
    "choice_ascent",
    "eigenbeam",
    "gradient_ascent",
    "gradient_iterates",
    "iwmmse",
    "iwmmse_converged",
    "iwmmse_fast",
    "iwmmse_fast_iterates",
    "iwmmse_iterates",
    "iwmmse_search",
    "joint_ascent",
    "least_error_pilots",
    "no_precoding",
    "power_control",
    "random_precoders",
]
