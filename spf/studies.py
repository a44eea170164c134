"""The library's one door into the pipeline, opened on first use."""

import importlib.util
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spf.filters.base import Filter
from spf.models.scenario import Scenario

if TYPE_CHECKING:
    from pipeline.api.draws import DrawsFile
    from pipeline.api.results import Results
    from pipeline.executors.pool import Pool

Counts = int | Sequence[int]


def study(
    scenario: Scenario,
    filters: Mapping[str, Filter],
    particles: Counts | Mapping[str, Counts] | None = None,
    runs: int = 100,
    seed: int = 0,
    executor: str | Mapping[str, Any] = "inline",
    out: str | os.PathLike | None = None,
    *,
    redo: Sequence[str] = (),
    labels: Mapping[str, str] | None = None,
    exact: bool = True,
    bound: bool = True,
    smooth: bool = False,
) -> "Results":
    """Run or resume a study, with the same bits as `spf run` for the same names and seed.

    `particles` is a count, a list, or a dict of those by name; a filter that it leaves out keeps
    its own count. `executor` is "inline", "local", "cluster", or its keys, as in
    {"name": "local", "workers": 4}. Without `out`, the results are not kept on disk.
    """
    _refuse_a_shadow()
    from pipeline.api.study import run_study

    settings = {
        "runs": runs,
        "seed": seed,
        "out": out,
        "redo": redo,
        "exact": exact,
        "bound": bound,
        "smooth": smooth,
    }
    return run_study(scenario, filters, particles, labels or {}, executor, settings)


def load(folder: str | os.PathLike) -> "Results":
    """The results of a study, from any release, finished or not. It writes nothing there."""
    _refuse_a_shadow()
    from pipeline.api.results import Results

    return Results.load(Path(folder).expanduser())


def workers(
    executor: str | Mapping[str, Any], total: int, is_shown: bool
) -> AbstractContextManager["Pool"]:
    """For long jobs of `total` filter runs in all, with a progress bar if `is_shown`."""
    _refuse_a_shadow()
    from pipeline.executors.pool import open_pool

    return open_pool(executor, total, is_shown)


def draws_file(*arguments: Any) -> AbstractContextManager["DrawsFile"]:
    """The file in which a posterior's draws are kept: see `pipeline.api.draws.open_draws`."""
    _refuse_a_shadow()
    with warnings.catch_warnings(action="ignore"):  # netCDF4 warns of NumPy's version, needlessly
        from pipeline.api.draws import open_draws

    return open_draws(*arguments)


def _refuse_a_shadow() -> None:
    spec = importlib.util.find_spec("pipeline")
    if spec and not (spec.origin and Path(spec.origin).with_name("executors").is_dir()):
        raise ImportError(f"{spec.origin} hides the package `pipeline`, which spf needs: rename it")
