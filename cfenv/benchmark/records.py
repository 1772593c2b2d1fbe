"""What a result records of one task."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import Annotated, Self

from pydantic import Field, model_validator

from cfenv.support.meter import Track
from cfenv.support.validation import Count, NonNegative, Real, Settings

Scores = Annotated[tuple[Real, ...], Field(min_length=1)]


# The split of a user's networks that are not split, so that training may have met them all.
UNSPLIT = "unsplit"
ONE_TRAINING = "one training seed, so the interval is for those weights alone"


def drops_label(count: int, split: str, cities: Sequence[str]) -> str:
    """So many drops of a split, in words."""
    label = " ".join(filter(None, [str(count), split, "drop" if count == 1 else "drops"]))
    return f"{label} in {' and '.join(cities)}" if cities else label


class Estimate(Settings):
    """A value and its 95 % interval, which is unbounded if there is only one drop."""

    value: Real
    low: float
    high: float

    def margin(self, decimals: int = 1) -> str:
        """The interval's longer side, rounded up, as in "± 0.4"."""
        reach = max(self.high - self.value, self.value - self.low) * 10**decimals
        if not math.isfinite(reach):
            return "(no interval)"
        return f"± {max(math.ceil(reach), 1) / 10**decimals:.{decimals}f}"


class TrainingBudget(Settings):
    """What training took, as far as it is known."""

    rewards: int | None = None
    """How many rewards (environment steps) training used."""
    seconds: NonNegative | None = None
    """How long it took, in seconds."""
    cores: Count | None = None
    """On how many processor cores."""
    seed: int | None = None
    """The training seed."""
    note: str | None = None
    """Free text, such as what it was trained on."""


class Entry(Settings):
    """How a run of `cfenv.evaluate_learner` came about."""

    learner: str
    budget: Count
    track: Track
    forms: tuple[str, ...]  # of the environment


class Failure(Settings):
    """A drop on which a policy raised or gave a bad action. See `failure_score`."""

    drop: int
    error: str


class Run(Settings):
    """One training seed's score on each drop."""

    scores: Scores
    seconds: NonNegative  # the median decision time
    failures: tuple[Failure, ...] = ()
    training: TrainingBudget | None = None
    entry: Entry | None = None
    # The task's further figures on each drop, by heading.
    metrics: dict[str, Scores] = Field(default_factory=dict)


class CurvePoint(Settings):
    """A cheaper version of the policy, scored on the first drops."""

    label: str
    percent: Real
    time_ratio: NonNegative
    scores: tuple[Real, ...] = ()


class TaskResult(Settings):
    """A policy on one task, beside the reference and no precoding on the same drops."""

    runs: Annotated[tuple[Run, ...], Field(min_length=1)]
    reference: Scores
    no_precoding: Scores
    reference_seconds: NonNegative
    time_ratio: NonNegative
    fifth_percentile: Estimate
    # The UEs' SE at 0, 1, …, 100 %.
    ue_quantiles: Annotated[tuple[NonNegative, ...], Field(min_length=101, max_length=101)]
    curve: tuple[CurvePoint, ...] = ()
    # A decision's time within a batch over the reference's alone, if the policy offers batches.
    batch_time_ratio: NonNegative | None = None
    # The defaults are what every result of format 1 means.
    score_name: str = "sum SE"
    unit: str = "bit/s/Hz"
    reference_policy: str = "iwmmse"
    # Whether the reference knows everything, and the policy does not.
    reference_knows_more: bool = False
    # The task's parts that are not built in: each one's class and version, by its name.
    parts: dict[str, str] = Field(default_factory=dict)
    # The numbers of each city's drops, if there are several cities.
    places: dict[str, Annotated[tuple[int, ...], Field(min_length=1)]] = Field(default_factory=dict)
    # Whether other work took the processor while the decisions were timed.
    was_busy: bool = False
    # Which drops these are. Formats before 5 do not say.
    split: str = ""
    cities: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        counts = {len(self.reference), len(self.no_precoding), *(len(r.scores) for r in self.runs)}
        counts |= {len(values) for run in self.runs for values in run.metrics.values()}
        if len({tuple(run.metrics) for run in self.runs}) > 1:
            raise ValueError("the runs have different metrics: evaluate the policy again")
        if len(counts) > 1:
            raise ValueError(f"the scores cover {sorted(counts)} drops: evaluate the policy again")
        placed = sorted(drop for drops in self.places.values() for drop in drops)
        if placed and placed != list(range(len(self.reference))):
            raise ValueError("the places do not hold each drop once: evaluate the policy again")
        return self

    @property
    def distinct_runs(self) -> list[Run]:
        """One run for each training seed. Runs with the same score on every drop are one policy."""
        return list({run.scores: run for run in self.runs}.values())

    @property
    def is_one_training(self) -> bool:
        """Whether it is of a learned policy, but cannot show how much its training runs differ."""
        return any(run.training for run in self.runs) and len(self.distinct_runs) == 1

    @property
    def drops_label(self) -> str:
        """Which drops were played, such as "500 test drops in munich and san-francisco"."""
        return drops_label(len(self.reference), self.split, self.cities or tuple(self.places))

    @property
    def reference_label(self) -> str:
        """The reference's name in a sentence."""
        name = "I-WMMSE" if self.reference_policy == "iwmmse" else self.reference_policy
        return f"all-knowing {name}" if self.reference_knows_more else name

    @property
    def mean(self) -> float:
        """The mean score of all runs on all drops."""
        return fmean(score for run in self.runs for score in run.scores)

    @property
    def failures(self) -> list[Failure]:
        """The failures of all runs."""
        return [failure for run in self.runs for failure in run.failures]
