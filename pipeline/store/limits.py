"""Estimates the memory and disk that a study needs, and refuses one that cannot fit."""

from pathlib import Path

from rich.filesize import decimal as in_units

from pipeline.store.schema import Layout
from pipeline.system.errors import UserError, free_bytes
from spf.base.reprs import format_count
from spf.smoothing.history import MAX_BYTES

_COPIES_OF_A_PARTICLE = 8  # the proposal, its whitened form, residuals, the resampled set...


def results_bytes(layout: Layout) -> int:
    return layout.runs * layout.bytes_per_run


def worker_bytes(layout: Layout) -> int:
    """Roughly the memory that a worker needs for the largest filter and one run's results."""
    particles = max(cell.particles for cell in layout.cells)
    numbers = len(layout.states) + len(layout.measurements)
    total = 8 * _COPIES_OF_A_PARTICLE * particles * numbers + 4 * layout.bytes_per_run
    if layout.is_smoothed:  # the smoother keeps the weighted particles of every step
        total += min(8 * particles * (numbers + 1) * len(layout.times), MAX_BYTES)
    return total


def describe(layout: Layout) -> str:
    """The line that announces a study and its size."""
    counts = ", ".join(f"{count:,}" for count in layout.counts)
    return (
        f"{layout.attributes['scenario']}: {format_count(layout.runs, 'run')} of "
        f"{format_count(len(layout.times), 'step')}, "
        f"{format_count(len(layout.filters), 'filter')}, "
        f"{counts} particles; about {in_units(results_bytes(layout))} of results"
    )


def check_memory(layout: Layout, available: float) -> None:
    if worker_bytes(layout) > available:
        raise UserError(
            f"a worker would need about {in_units(worker_bytes(layout))} of memory, and has "
            f"{in_units(int(available))}: use fewer particles"
        )


def check_disk(layouts: dict[Path, Layout]) -> None:
    """Refuse unfinished studies that cannot fit. Gathering one holds its results twice over."""
    if not layouts:
        return
    sizes = [results_bytes(layout) for layout in layouts.values()]
    stored = sum(
        path.stat().st_size
        for out in layouts
        for path in [*out.glob("results.nc"), *out.glob("partial/*.npz")]
    )
    needed = sum(sizes) + max(sizes) - stored
    out = next(iter(layouts))
    free = free_bytes(out)
    if needed > free:
        raise UserError(
            f"this needs about {in_units(needed)} of disk, and {out} has {in_units(free)} free: "
            "use fewer runs, store.covariance=false, or another out"
        )
