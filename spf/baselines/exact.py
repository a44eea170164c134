"""The exact posterior, by quadrature, of a static or one-dimensional model."""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array
from spf.base.errors import FilterWarning, NotApplicable
from spf.estimation.belief import Belief
from spf.estimation.errors import FilterError
from spf.filters.grid import Grid
from spf.filters.tabulation import UnnormalizedPosterior
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.series import Series
from spf.numerics.elementary import exp


class _StepFlagged(Exception):
    """A step was flagged, so the rest need not be tried on this grid."""


class _BudgetedGrid(Grid):
    """A grid filter that gives up on a step that would take many seconds."""

    _most_pairs = 30_000_000


# The grids are tried in turn, until one flags no step.
STATIC_GRIDS = (Grid(nodes=20_000),)
MOVING_GRIDS = (
    _BudgetedGrid(nodes=150),
    _BudgetedGrid(nodes=600, depth=200),
    _BudgetedGrid(nodes=2400, depth=800),
)
PLOT_NODES = 241
PLOT_SIGMAS = 4.0


class ExactPosterior(NamedTuple):
    """Each step's mean (steps, n), covariance (steps, n, n) and log p(yₖ | y₁:ₖ₋₁) (steps,)."""

    mean: Array
    covariance: Array
    log_likelihood: Array


class GridDensities(NamedTuple):
    """Densities (steps, nodes) or (steps, nodes, nodes), on a grid with `axes` (n, nodes)."""

    axes: Array
    prior: Array
    likelihood: Array
    posterior: Array


def has_exact_posterior(model: Model) -> bool:
    """Whether the model is of a kind that quadrature may solve: static, or of one state."""
    if model.modes or model.sensors.cluttered:
        return False
    return model.dynamics is None or model.size == 1


def exact_posterior(
    model: Model, observations: ArrayLike, times: ArrayLike, inputs: ArrayLike | None = None
) -> ExactPosterior:
    """The moments of the filtering posterior, by the point-mass filter (Bucy and Senne, 1971).

        p(xₖ | y₁:ₖ) ∝ p(yₖ | xₖ) ∫ p(xₖ | xₖ₋₁) p(xₖ₋₁ | y₁:ₖ₋₁) dxₖ₋₁

    Ever finer grids are tried until one flags no step. If none does, it raises `NotApplicable`.
    """
    beliefs = _solve(model, model.checked_data(observations, times, inputs))
    fields = ("estimate", "covariance", "log_likelihood")
    return ExactPosterior(
        *(np.array([getattr(belief, name) for belief in beliefs]) for name in fields)
    )


@np.errstate(all="ignore")
def exact_densities(
    model: Model, observations: ArrayLike, times: ArrayLike, inputs: ArrayLike | None = None
) -> GridDensities:
    """The predicted density, the likelihood and the posterior of each step, on one grid to plot."""
    if model.size > 2 or model.prior.rank < model.size:
        raise NotApplicable("densities are drawn for one or two states with a prior of full rank")
    series = model.checked_data(observations, times, inputs)
    beliefs = _solve(model, series)
    axes = _axes(model, beliefs)
    points = np.array(np.meshgrid(*axes, indexing="ij")).reshape(model.size, -1)
    logs = np.zeros((3, len(beliefs), points.shape[1]))
    for step, belief in enumerate(beliefs):
        measurement = model.measurement(
            series.observations[step], series.times[step], series.inputs_at(step)
        )
        logs[0, step] = _log_prior(belief, len(measurement.parts) if measurement else 0, points)
        logs[1, step] = measurement.log_likelihood(points) if measurement else 0.0
    logs[2] = logs[0] + logs[1] - np.array([[belief.log_likelihood] for belief in beliefs])
    densities = np.nan_to_num(exp(logs)).reshape(3, len(beliefs), *[PLOT_NODES] * model.size)
    return GridDensities(axes, *densities)


def _solve(model: Model, series: Series) -> list[Belief]:
    if not has_exact_posterior(model):
        raise NotApplicable("it needs a static or one-dimensional model")
    for grid in MOVING_GRIDS if model.has_process_noise else STATIC_GRIDS:
        with suppress(_StepFlagged):
            return _run_unflagged(grid, model, series)
    raise NotApplicable("the process noise is too fine for quadrature, or the data too unlikely")


def _run_unflagged(grid: Grid, model: Model, series: Series) -> list[Belief]:
    beliefs = []

    def keep(belief: Belief) -> None:
        if belief.fallback:
            raise _StepFlagged
        beliefs.append(belief)

    with warnings.catch_warnings(action="ignore", category=FilterWarning):
        try:
            grid.run(model, series.observations, series.times, inputs=series.inputs, watch=keep)
        except FilterError as error:
            raise NotApplicable(f"quadrature failed at {error}") from error
    return beliefs


def _axes(model: Model, beliefs: list[Belief]) -> Array:
    """Axes (n, nodes) that cover the bulk of the prior and of every posterior."""
    prior = model.prior.gaussian
    edges = [prior.mean + side * PLOT_SIGMAS * prior.std for side in (-1, 1)]
    for belief in beliefs:
        cloud = belief.density.cloud
        bulk = cloud.points[:, cloud.weights > exp(-(PLOT_SIGMAS**2) / 2) * cloud.weights.max()]
        edges += [bulk.min(axis=1), bulk.max(axis=1)]
    return np.linspace(np.min(edges, axis=0), np.max(edges, axis=0), PLOT_NODES).T


def _log_prior(belief: Belief, updates: int, points: Array) -> Array:
    """The density just before the step's own `updates`."""
    table = belief.memory
    posterior: UnnormalizedPosterior = table.posterior
    earlier = posterior.events[: len(posterior.events) - updates]
    if not all(isinstance(event, Measurement) for event in earlier):
        raise NotApplicable("densities are not drawn for dynamics without noise")
    logs = (posterior.prior or posterior.coordinates).log_density(points)
    logs += sum(event.log_likelihood(points) for event in earlier if isinstance(event, Measurement))
    return logs - (table.log_evidence - belief.log_likelihood)
