"""Posterior Cramér-Rao bounds on a scenario's error covariance.

Information is averaged over the simulated paths before it is inverted. The mean of each path's own
inverse is no bound: a filter beats it wherever the sensor bends over the prior.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown, ModelError, NotApplicable
from spf.baselines.jumps import has_jump
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import sobol_normals
from spf.estimation.linearization import Linear, condition
from spf.filters.needs import ADDITIVE_SENSOR_NOISE, EQUATIONS, SENSOR
from spf.models.diffusion import Diffusion
from spf.models.dynamics import Continuous
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.transition import Transition
from spf.numerics import factorizations
from spf.numerics.angles import WIDEST_ANGLE
from spf.numerics.functions import Function
from spf.numerics.linalg import product

AVERAGED_PATHS = 4000
WEIGHTED_PATHS = (128, 4096)  # the fewest is for flows, which are costly
MOST_PATH_STEPS = 400_000  # long scenarios get fewer paths
FEWEST_PATHS = 16
SEARCHED_STEPS = 12  # for jumps
NUDGE = 1e-5  # in the prior's standard deviations


class _Step(NamedTuple):
    """Each path's Jacobians: the move's, in the state and the noise, and the whitened sensor's."""

    transition: Transition | None
    by_state: Array
    by_noise: Array
    slopes: Array | None
    is_smooth: bool


class _Singular(NotApplicable):
    """The move has no density, so its information cannot be averaged."""


@np.errstate(all="ignore")
def cramer_rao(scenario: Scenario, rng: np.random.Generator) -> Array:
    """(steps, n, n); NaN for a state with no truth. `NotApplicable` says why there is none."""
    world, steps = scenario.truth_model or scenario.model, len(scenario.times)
    if scenario.truth is not None:
        raise NotApplicable("it holds on average over the model's truths, not for one given truth")
    for need in SENSOR, ADDITIVE_SENSOR_NOISE, EQUATIONS:
        if complaint := need.complaint(world):
            raise NotApplicable(f"it {complaint}")
    try:
        try:
            bound = _averaged(scenario, world, rng)
        except _Singular:
            if world.has_process_noise or not isinstance(world.prior, Gaussian):
                raise
            bound = _weighted(scenario, world, rng)
    except (Breakdown, ModelError, np.linalg.LinAlgError) as error:
        raise NotApplicable(f"it cannot be computed: {error}") from error
    if (bound[:, world.angles, world.angles] > WIDEST_ANGLE**2).any():
        raise NotApplicable("an angle is so uncertain that its errors wrap")
    ours, theirs = scenario.shared_states()
    result = np.full((steps, scenario.model.size, scenario.model.size), np.nan)
    result[:, np.array(ours)[:, None], ours] = bound[:, theirs][:, :, theirs]
    return result


def _averaged(scenario: Scenario, world: Model, rng: np.random.Generator) -> Array:
    """Tichavský, Muravchik and Nehorai (1998), for moves that are linear or have a density."""
    paths = int(np.clip(MOST_PATH_STEPS // len(scenario.times), FEWEST_PATHS, AVERAGED_PATHS))
    states = world.prior.sample(paths, rng)
    if not world.has_process_noise:  # a few paths show whether the many are of any use
        for step in _walk(scenario, world, states[:, :4], rng):
            _refuse_singular(step)
    bound = Gaussian.from_factor(np.zeros(world.size), world.prior.equally_informative.factor)
    bounds = []
    for step in _walk(scenario, world, states, rng):
        _refuse_singular(step)
        if step.transition:
            bound = _moved(bound, step.transition, step.by_state, step.by_noise)
        if step.slopes is not None:
            bound = _informed(bound, step.slopes)
        bounds.append(bound.cov)
    return np.array(bounds)


def _refuse_singular(step: _Step) -> None:
    if step.transition is None or step.transition.has_density:
        return
    for jacobians in step.by_state, step.by_noise:
        sizes = abs(jacobians).max(axis=(0, 2), keepdims=True, initial=0)
        if not (abs(jacobians - jacobians[0]) <= 1e-6 * sizes).all():
            raise _Singular(
                "the dynamics are not linear, and have no additive noise that reaches every state"
            )


def _informed(bound: Gaussian, slopes: Array) -> Gaussian:
    """Add the information E[AᵀA] of whitened Jacobians A."""
    root = factorizations.qr(slopes.reshape(-1, bound.size))[1] / np.sqrt(len(slopes))
    error = Linear(np.zeros(len(root)), product(root, bound.factor))
    return condition(bound, error, Gaussian.standard(len(root))).density


def _moved(bound: Gaussian, transition: Transition, by_state: Array, by_noise: Array) -> Gaussian:
    """E[FᵀQ⁻¹F] is the mean Jacobian's share, plus information from the spread about it."""
    noise, mean = transition.noise.equally_informative, by_state.mean(axis=0)
    if transition.has_density:
        bound = _informed(bound, product(noise.whitener, by_state - mean))
    return Gaussian.from_deviations(
        bound.mean, product(mean, bound.factor), product(by_noise[0], noise.factor)
    )


def _weighted(scenario: Scenario, world: Model, rng: np.random.Generator) -> Array:
    """Gill and Levit (1995), for nonlinear dynamics without noise, where the plain one is near 0.

    With u the whitened start, G = ∂x/∂u, J the information on u, and the weight C = J⁻¹Gᵀ, it is
    A (A + D)⁻¹ A for A = E[G C] and Dₐᵦ = E[Σ ∂ᵢCⱼₐ ∂ⱼCᵢᵦ]. D is the price of curvature.
    """
    rank, size = world.prior.rank, world.size
    affordable = MOST_PATH_STEPS // ((rank + 1) * len(scenario.times))
    paths = WEIGHTED_PATHS[0] if isinstance(world.dynamics, Continuous) else WEIGHTED_PATHS[1]
    paths = min(paths, 2 ** (affordable.bit_length() - 1))
    if paths < WEIGHTED_PATHS[0] or rank > 15:
        raise NotApplicable(
            "without process noise, it would take too long for a model of this size"
        )
    nudges = np.c_[np.zeros(rank), NUDGE * np.eye(rank)]
    starts = sobol_normals(rank, paths, rng)[:, None] + nudges[..., None]
    states = world.prior.from_normal(starts.reshape(rank, -1))
    slope = np.tile(world.prior.gaussian.factor, (states.shape[1], 1, 1))
    root = np.tile(np.eye(rank), (len(slope), 1, 1))  # J = rootᵀ root
    bounds = []
    for step in _walk(scenario, world, states, rng):
        if not step.is_smooth:
            raise NotApplicable("without process noise, it needs a model with no kinks")
        slope = product(step.by_state, slope) if step.transition else slope
        if step.slopes is not None:
            root = factorizations.qr(np.hstack([root, product(step.slopes, slope)]))[1]
        whitener = factorizations.inverse(root)
        spread = product(whitener.mT, slope.mT)
        weights = (product(whitener, spread)).reshape(rank + 1, paths, rank, size)
        changes = (weights[1:] - weights[0]) / NUDGE
        local = Gaussian.from_deviations(
            np.zeros(size), spread[:paths].reshape(-1, size).T / paths**0.5
        )
        price = (
            product(changes.reshape(-1, size).T, changes.swapaxes(0, 2).reshape(-1, size))
        ) / paths
        prices, axes = factorizations.eigh(product(local.whitener, price, local.whitener.T))
        factor = product(local.factor, axes) / np.sqrt(1 + np.maximum(prices, 0))
        bounds.append(product(factor, factor.T))
    return np.array(bounds)


def _walk(
    scenario: Scenario, world: Model, states: Array, rng: np.random.Generator
) -> Iterator[_Step]:
    measured = np.ones((len(scenario.times), world.sensor.size), dtype=bool)
    if scenario.available is not None:
        measured &= scenario.available
    if scenario.observations is not None:
        measured &= ~np.isnan(scenario.observations)
    previous, by_state, by_noise = world.start, np.empty(0), np.empty(0)
    searched = np.linspace(0, len(measured) - 1, SEARCHED_STEPS).astype(int)
    for row, (time, present) in enumerate(zip(scenario.times.tolist(), measured, strict=True)):
        functions: list[Any] = []
        if transition := world.transition(previous, time, states[:, 0]):
            if isinstance(transition, Diffusion) and not transition.is_nearly_linear(
                Cloud(states), 0.2
            ):
                raise NotApplicable("the noise of a nonlinear diffusion is not Gaussian")
            noise = transition.noise.sample(states.shape[1], rng)
            move = transition.function
            inputs = states if transition.additive else np.vstack([states, noise])
            is_flow = hasattr(move, "rate_at")  # which cannot jump
            _refuse_jumps(move, inputs if row in searched and not is_flow else None, world.angles)
            functions.append(move.rate_at.first if hasattr(move, "rate_at") else move)
            states, by_state, by_noise = transition.linearize(states, noise)
            if not np.isfinite(states.sum() + by_state.sum()):
                raise Breakdown("the dynamics are not finite on every path")
        slopes = None
        if measurement := world.measurement(np.where(present, 0.0, np.nan), time):
            _refuse_jumps(
                measurement.function, states if row in searched else None, measurement.angles
            )
            functions.append(measurement.function)
            whitener = measurement.noise.equally_informative.whitener
            slopes = product(whitener, measurement.linearize(states)[1])
        is_smooth = all(getattr(function, "smooth", True) for function in functions)
        yield _Step(transition, by_state, by_noise, slopes, is_smooth)
        previous = time


def _refuse_jumps(function: Function, points: Array | None, angles: Sequence[int]) -> None:
    if function.may_jump or (points is not None and has_jump(function, points, angles)):
        raise NotApplicable("the model may jump, and Jacobians miss the information in a jump")
