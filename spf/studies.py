"""The public functions that need the pipeline, which they import on first use."""

import importlib.util
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from spf.base.errors import FilterWarning
from spf.filters.base import Filter
from spf.fitting.mcmc.diagnostics import summary
from spf.fitting.mcmc.sampler import PosteriorSampler
from spf.fitting.optimisation.multistart import DEFAULT_STARTS
from spf.models.model import Model
from spf.models.scenario import Scenario

if TYPE_CHECKING:
    import xarray

    from pipeline.api.results import Results

Counts = int | Sequence[int] | Literal["auto"]


def study(
    scenario: Scenario,
    filters: Mapping[str, Filter],
    particles: Counts | Mapping[str, Counts] | None = None,
    runs: int | Literal["auto"] = 100,
    seed: int = 0,
    executor: str | Mapping[str, Any] = "inline",
    out: str | os.PathLike | None = None,
    *,
    redo: Sequence[str] = (),
    labels: Mapping[str, str] | None = None,
    exact: bool = True,
    bound: bool = True,
    smooth: bool = False,
    models: Mapping[str, Model] | None = None,
    tune: Mapping[str, Mapping[str, Sequence[float]]] | None = None,
    burn_in: int | None = None,
    max_runs: int | None = None,
    max_particles: int | None = None,
    tune_trials: int | None = None,
    tune_runs: int | None = None,
) -> "Results":
    """Runs or resumes a study, with the same bits as `spf run` for the same names and seed.

    `particles` is a count, a list, or a dict of those by name; a filter that it leaves out keeps
    its own count. `executor` is "inline", "local", "cluster", or its keys, as in
    {"name": "local", "workers": 4}. Without `out`, the results are not kept on disk.

    With "auto" for `runs` or `particles`, the study adds them until its verdict is settled, up to
    `max_runs` and `max_particles`. `models` gives some filters a model of their own, and `tune` the
    ranges of settings to tune, as in {"etkf": {"inflation": (1, 1.2)}}. `tune_trials` and
    `tune_runs` are the budget for that. `burn_in` replaces the scenario's. Each of these numbers
    has the default of the command line.
    """
    _check_pipeline_is_ours()
    from pipeline.api.study import run_study

    settings: dict[str, Any] = {
        "runs": runs,
        "seed": seed,
        "out": out,
        "redo": redo,
        "exact": exact,
        "bound": bound,
        "smooth": smooth,
        "burn_in": burn_in,
    }
    limits = {"max_runs": max_runs, "max_particles": max_particles}
    budget = {"trials": tune_trials, "runs": tune_runs}
    settings |= _given(limits) | {"tune": _given(budget)}
    by_filter = {"label": labels or {}, "model": models or {}, "tune": tune or {}}
    return run_study(scenario, filters, particles, by_filter, executor, settings)


def load(folder: str | os.PathLike) -> "Results":
    """Opens the results of a study, from any release, finished or not. It writes nothing there."""
    _check_pipeline_is_ours()
    from pipeline.api.results import Results

    return Results.load(Path(folder).expanduser())


def infer(
    build: Callable[..., Model],
    observations: Any,
    times: ArrayLike | None = None,
    priors: Mapping[str, Any] | None = None,
    filter: Filter | None = None,
    draws: int = 1000,
    chains: int = 2,
    rng: int | np.random.Generator | None = None,
    *,
    inputs: Any = None,
    warmup: int | None = None,
    starts: int = DEFAULT_STARTS,
    executor: str | Mapping[str, Any] = "inline",
    save: str | os.PathLike | None = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Draws the parameters θ of `build(**θ)` from their posterior, each over (chain, draw).

    The method is particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).
    With p the prior and L̂ the filter's estimate of the likelihood, a proposal θ′ from q is accepted
    with probability

        min(1, L̂(θ′) p(θ′) q(θ | θ′) / (L̂(θ) p(θ) q(θ′ | θ)))

    The draws are exact if L̂ is unbiased, as a bootstrap filter's is. Most proposals come from a
    surrogate of the posterior that covers all the modes found, and is fitted during the warm-up.

    The `observations`, the `times` and the `inputs` are as in `Filter.run`. `priors` names the
    parameters, with a scipy.stats distribution for each. Without a `filter`, a cheap one with
    little noise is chosen. The search for modes runs from `starts` points for each that it finds.
    `executor` is as in `study`, and changes no bit. With `save`, the draws are kept in that NetCDF
    file as they are made, and the same call resumes from it. Each variable's attrs hold its
    `r_hat`, `ess_bulk` and `ess_tail`. The dataset's `notes` are also warnings.
    """
    sampler = PosteriorSampler(
        build, (observations, times, inputs), priors, filter, draws, chains, warmup, starts
    )
    _check_pipeline_is_ours()
    with warnings.catch_warnings(action="ignore"):  # netCDF4 warns of NumPy's version, needlessly
        from pipeline.api.draws import run_sampler

    result = run_sampler(sampler, rng, executor, save, progress)
    if progress:
        print(summary(result), file=sys.stderr)
    for note in result.attrs["notes"].splitlines():
        warnings.warn(note, FilterWarning, stacklevel=2)
    return result


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in arguments.items() if value is not None}


def _check_pipeline_is_ours() -> None:
    """A user's own pipeline.py, beside their script, would be imported in its place."""
    spec = importlib.util.find_spec("pipeline")
    if spec and not (spec.origin and Path(spec.origin).with_name("executors").is_dir()):
        raise ImportError(f"{spec.origin} hides the package `pipeline`, which spf needs: rename it")
