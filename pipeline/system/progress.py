"""The console for the pipeline's messages, and the progress bar."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress
from rich.console import Console

_LOG_SECONDS = 30  # between lines, where there is no terminal to draw a bar on

# In a notebook, a live bar would need widgets that may not be there.
console = Console(
    stderr=True, force_jupyter=False, markup=False, highlight=False, emoji=False, soft_wrap=True
)


@contextmanager
def progress_bar(total: int | None, done: int) -> Iterator[Callable[[int], None]]:
    """Show progress in filter runs, and yield the function that advances it by a count.

    Without a terminal, as in a batch job, it prints a line every 30 seconds instead.
    """
    columns: tuple[str | progress.ProgressColumn, ...] = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        "filter runs in",
        progress.TimeElapsedColumn(),
        *(("with", progress.TimeRemainingColumn(), "left") if total is not None else ()),
    )
    with progress.Progress(
        *columns, console=console, refresh_per_second=2, speed_estimate_period=600
    ) as bar:
        task = bar.add_task("", total=total, completed=done)
        logged = time.monotonic()

        def advance(count: int) -> None:
            nonlocal logged
            bar.advance(task, count)
            if not console.is_terminal and time.monotonic() - logged > _LOG_SECONDS:
                logged, state = time.monotonic(), bar.tasks[0]
                left = timedelta(seconds=state.time_remaining) if state.time_remaining else "?"
                rest = f"of {total:,} filter runs, {left} left" if total else "filter runs so far"
                console.print(f"{state.completed:,.0f} {rest}")

        yield advance
