"""The kinds of channel that a policy for all channels is tuned or trained on."""

import cfenv

# The cities are the training cities. The last two keep an array's size from giving its kind away.
FAMILIES: dict[str, dict[str, object]] = {
    "paper": {"fading": "weichselberger", "bases": "paper"},
    "haar": {"fading": "weichselberger", "bases": "haar"},
    "city": {"fading": "ray-traced", "ap_antennas": 4, "ue_antennas": 2},
    "wide APs": {"fading": "weichselberger", "bases": "haar", "ap_antennas": 4, "ue_antennas": 2},
    "wide UEs": {"fading": "ray-traced", "ap_antennas": 2, "ue_antennas": 4},
}
# The order in which training takes them, again and again.
MIXTURE = "paper", "city", "haar", "paper", "city", "wide APs", "paper", "city", "haar", "wide UEs"


def in_family(task: cfenv.Task, family: str) -> cfenv.Task:
    """`task` on one of the `FAMILIES`."""
    return task.replace(scenes=cfenv.Task.model_fields["scenes"].default, **FAMILIES[family])
