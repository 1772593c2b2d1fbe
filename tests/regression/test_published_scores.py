"""Every published policy still scores on each task's first drops what the leaderboard says."""

import pytest
from numpy.testing import assert_allclose

from cfenv.benchmark import load_result, load_suite
from cfenv.benchmark.scoring import ScoringJob
from cfenv.benchmark.submissions import Submission
from tests.support import ROOT

RESULTS = list(map(load_result, sorted((ROOT / "leaderboard").glob("*.json"))))
RESULTS = [result for result in RESULTS if not result.is_of_a_learner]
TASKS = sorted({(result.suite, task) for result in RESULTS for task in result.tasks})
DROPS = 2
TOLERANCE = 1e-4
# These searches turn another processor's rounding into another path.
LOOSER = {"gradient": 2e-3, "choice-search": 1e-2, "iwmmse-search": 1e-2, "planner": 0.2}


@pytest.mark.long
@pytest.mark.parametrize(("suite", "task"), TASKS)
def test_the_first_drops(suite, task):
    loaded = load_suite(suite)
    results = [result for result in RESULTS if result.suite == suite and task in result.tasks]
    assert {result.suite_fingerprint for result in results} == {loaded.fingerprint}
    submissions = tuple(Submission.of(result.policy) for result in results)
    options = {"curves": False, "batches": False}
    played = ScoringJob(task, loaded.tasks[task], range(DROPS), submissions, False, **options)()
    for result in results:
        found = [[record["score"] for record in run] for run in played["runs"][result.policy]]
        published = [run.scores[:DROPS] for run in result.tasks[task].runs]
        tolerance = LOOSER.get(result.policy, TOLERANCE)
        assert_allclose(found, published, tolerance, 2e-6, err_msg=result.policy)
