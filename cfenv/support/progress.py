"""Progress of long runs on standard error: a bar in a terminal, and plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def progress_bar(title: str, total: int, done: int, shown: bool) -> Iterator[Callable[[str], None]]:
    """Gives a function to call, with a short status, each time one more of `total` is done."""
    if not shown:
        yield lambda status: None
        return
    if done:
        print(f"{title}: resuming with {done} of {total} done", file=sys.stderr)
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress, TextColumn

        columns = *Progress.get_default_columns(), TextColumn("{task.fields[status]}", markup=False)
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(title, total=total, completed=done, status="")
            yield lambda status: bar.update(task, advance=1, status=status)
        return

    last_line = 0.0

    def advance(status: str) -> None:
        nonlocal done, last_line
        done += 1
        if done == total or time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            print(f"{title}: {done}/{total} {status}", file=sys.stderr, flush=True)

    yield advance
