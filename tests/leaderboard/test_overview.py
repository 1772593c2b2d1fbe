"""The overview's verdict on a task."""

import pytest

from cfenv.benchmark.records import Estimate
from cfenv.leaderboard.overview import Best, Standing


@pytest.mark.parametrize(
    ("lead", "doubt", "verdict"),
    [
        (2.1, 0.51, "learning leads by 2.1 ± 0.6"),
        (-8.6, 3.3, "learning trails by 8.6 ± 3.3"),
        (-0.2, 3.0, "no clear lead: -0.2 ± 3.0"),
        (2.9, 7.5, "no clear lead: +2.9 ± 7.5"),
        (0.01, 0.005, "level"),
    ],
)
def test_a_lead_is_claimed_only_if_its_interval_excludes_zero(lead, doubt, verdict):
    paired = Estimate(value=lead, low=lead - doubt, high=lead + doubt)
    assert Standing("task", "", Best("a", 100), Best("b", 100 + lead), paired).room == verdict
