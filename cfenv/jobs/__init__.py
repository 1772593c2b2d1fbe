"""Long work as small jobs: run here, in processes or on Dask, and saved as each one ends."""

from cfenv.jobs.journal import JOURNAL_VERSION, Journal
from cfenv.jobs.processes import Job, announce
from cfenv.jobs.running import run_jobs, single_threaded

__all__ = ["JOURNAL_VERSION", "Job", "Journal", "announce", "run_jobs", "single_threaded"]
