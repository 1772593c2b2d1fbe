"""One agent for each UE, with PettingZoo's parallel interface."""

from cfenv.envs.team import Team
from cfenv.support.validation import missing_extra

try:
    from pettingzoo import ParallelEnv
except ModuleNotFoundError:
    raise missing_extra("cfenv.envs.multiagent", "multiagent") from None

__all__ = ["CellFreeParallelEnv", "parallel_env"]


class CellFreeParallelEnv(Team, ParallelEnv):  # type: ignore[misc]
    """The UEs of `CellFreeUplink-v0` as agents "ue_0", "ue_1", …

    An agent sets its own precoder, and observes its own share of each entry of the single-agent
    observation: its M links, its row of "pilots", its power and weight. `state()` is the whole
    observation as one vector, for a centralised critic. `cfenv.from_agents` scores the agents.

    Args:
        reward: "shared" pays every agent the single-agent reward, "individual" its own weighted SE.
        config, render_mode, real_info, **changes: as for `CellFreeUplinkEnv`.
    """


parallel_env = CellFreeParallelEnv
