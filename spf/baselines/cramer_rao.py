"""Posterior Cramér-Rao bounds on a scenario's error covariance.

Information is averaged over the simulated paths before it is inverted. The mean of each path's own
inverse is no bound: a filter beats it wherever the sensor is nonlinear over the prior.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown, ModelError, NotApplicable
from spf.baselines.jumps import has_jump
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import sobol_normals
from spf.estimation.kalman import Linear, kalman_update
from spf.filters.needs import ADDITIVE_SENSOR_NOISE, EQUATIONS, SENSOR
from spf.geometry import charts
from spf.geometry.space import FLAT, Space
from spf.models.diffusion import Diffusion
from spf.models.dynamics import Continuous
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.transition import Transition
from spf.numerics import factorizations
from spf.numerics.functions import Function
from spf.numerics.linalg import product

RECURSIVE_PATHS = 4000
WEIGHTED_PATHS = 4096
MIN_WEIGHTED_PATHS = 128  # all that a differential equation gets, as it is costly
MAX_PATH_STEPS = 400_000  # long scenarios get fewer paths
MIN_PATHS = 16
JUMP_SEARCH_STEPS = 12
DIFFERENCE_STEP = 1e-5  # in the prior's standard deviations


class _Jacobians(NamedTuple):
    """Each path's Jacobians at one step: of the transition, and of the whitened `sensor`."""

    transition: Transition | None
    by_state: Array
    by_noise: Array
    sensor: Array | None
    is_smooth: bool


class _NoTransitionDensity(NotApplicable):
    """The transition is nonlinear and has no density, so the recursive bound does not apply."""


@np.errstate(all="ignore")
def cramer_rao(scenario: Scenario, rng: np.random.Generator) -> Array:
    """A lower bound (steps, n, n) on E[(x̂ − x)(x̂ − x)ᵀ] for any filter of the scenario.

    The expectations are taken over simulated paths. A state with no truth gets NaN. A rotation's
    error is in the body frame, and its bound neglects the curvature of SO(3), as holds while it is
    small.

    If there is no bound for the scenario, it raises `NotApplicable` and says why.
    """
    model, steps = scenario.truth_model or scenario.model, len(scenario.times)
    if scenario.truth is not None:
        raise NotApplicable("it holds on average over the model's truths, not for one given truth")
    if model.modes:
        raise NotApplicable("it is not worked out for dynamics that switch")
    for need in SENSOR, ADDITIVE_SENSOR_NOISE, EQUATIONS:
        if complaint := need.complaint(model):
            raise NotApplicable(f"it {complaint}")
    try:
        try:
            bound = _recursive_bound(scenario, model, rng)
        except _NoTransitionDensity:
            if model.has_process_noise or model.rotations or not isinstance(model.prior, Gaussian):
                raise
            bound = _weighted_bound(scenario, model, rng)
    except (Breakdown, ModelError, np.linalg.LinAlgError) as error:
        raise NotApplicable(f"it cannot be computed: {error}") from error
    if model.space.is_wide(bound):
        raise NotApplicable("an angle is so uncertain that its errors wrap")
    ours, theirs = scenario.shared_states()
    result = np.full((steps, scenario.model.size, scenario.model.size), np.nan)
    result[:, np.array(ours)[:, None], ours] = bound[:, theirs][:, :, theirs]
    return result


def _recursive_bound(scenario: Scenario, model: Model, rng: np.random.Generator) -> Array:
    """The bound J⁻¹ of Tichavský, Muravchik and Nehorai (1998).

    With F and H the Jacobians of the dynamics and the sensor,

        J′ = Q⁻¹ + E[Hᵀ R⁻¹ H] − Q⁻¹ E[F] (J + E[Fᵀ Q⁻¹ F])⁻¹ E[F]ᵀ Q⁻¹

    Q⁻¹ and R⁻¹ are the Fisher information of the noises, which need not be Gaussian. The recursion
    is run as a square-root Kalman filter, so Q may be singular if the dynamics are linear.
    """
    paths = int(np.clip(MAX_PATH_STEPS // len(scenario.times), MIN_PATHS, RECURSIVE_PATHS))
    states = charts.states_at(model.space, model.prior.sample(paths, rng), model.prior.mean)
    if not model.has_process_noise:  # a few paths show whether the many are of any use
        for step in _jacobians_along_paths(scenario, model, states[:, :4], rng):
            _refuse_singular(step)
    bound = Gaussian.from_factor(np.zeros(model.size), model.prior.equally_informative.factor)
    bounds = []
    for step in _jacobians_along_paths(scenario, model, states, rng):
        _refuse_singular(step)
        if step.transition:
            bound = _predict(bound, step.transition, step.by_state, step.by_noise)
        if step.sensor is not None:
            bound = _add_information(bound, step.sensor)
        bounds.append(bound.cov)
    return np.array(bounds)


def _refuse_singular(step: _Jacobians) -> None:
    """Refuse a transition that has no density, unless its Jacobians are the same on every path."""
    if step.transition is None or step.transition.has_density:
        return
    for jacobians in step.by_state, step.by_noise:
        sizes = abs(jacobians).max(axis=(0, 2), keepdims=True, initial=0)
        if not (abs(jacobians - jacobians[0]) <= 1e-6 * sizes).all():
            raise _NoTransitionDensity(
                "the dynamics are not linear, and have no additive noise that reaches every state"
            )


def _add_information(bound: Gaussian, jacobians: Array) -> Gaussian:
    """The bound with the information E[AᵀA] added, for the whitened `jacobians` A."""
    root = factorizations.qr(jacobians.reshape(-1, bound.size))[1] / np.sqrt(len(jacobians))
    error = Linear(np.zeros(len(root)), product(root, bound.factor))
    return kalman_update(bound, error, Gaussian.standard(len(root))).density


def _predict(bound: Gaussian, transition: Transition, by_state: Array, by_noise: Array) -> Gaussian:
    """The bound after a transition: F̄ (J + E[(F − F̄)ᵀ Q⁻¹ (F − F̄)])⁻¹ F̄ᵀ + Q, for F̄ = E[F]."""
    noise, mean = transition.noise.equally_informative, by_state.mean(axis=0)
    if transition.has_density:
        bound = _add_information(bound, product(noise.whitener, by_state - mean))
    return Gaussian.from_deviations(
        bound.mean, product(mean, bound.factor), product(by_noise[0], noise.factor)
    )


def _weighted_bound(scenario: Scenario, model: Model, rng: np.random.Generator) -> Array:
    """The weighted bound of Gill and Levit (1995), for nonlinear dynamics without noise.

    There the plain bound is near 0. Let u be the whitened initial state, G = ∂x/∂u, J a path's
    information on u, and C = J⁻¹ Gᵀ the weight. The bound is

        A (A + D)⁻¹ A        A = E[G C]        Dₖₗ = E[Σᵢⱼ ∂ᵢCⱼₖ ∂ⱼCᵢₗ]

    D is due to the model's curvature, and is found by finite differences in u.
    """
    rank, size = model.prior.rank, model.size
    affordable = MAX_PATH_STEPS // ((rank + 1) * len(scenario.times))
    paths = MIN_WEIGHTED_PATHS if isinstance(model.dynamics, Continuous) else WEIGHTED_PATHS
    paths = min(paths, 2 ** (affordable.bit_length() - 1))
    if paths < MIN_WEIGHTED_PATHS or rank > 15:
        raise NotApplicable(
            "without process noise, it would take too long for a model of this size"
        )
    offsets = np.c_[np.zeros(rank), DIFFERENCE_STEP * np.eye(rank)]
    starts = sobol_normals(rank, paths, rng)[:, None] + offsets[..., None]
    states = model.prior.from_normal(starts.reshape(rank, -1))
    sensitivity = np.tile(model.prior.gaussian.factor, (states.shape[1], 1, 1))
    root = np.tile(np.eye(rank), (len(sensitivity), 1, 1))  # J = rootᵀ root
    bounds = []
    for step in _jacobians_along_paths(scenario, model, states, rng):
        if not step.is_smooth:
            raise NotApplicable("without process noise, it needs a model with no kinks")
        sensitivity = product(step.by_state, sensitivity) if step.transition else sensitivity
        if step.sensor is not None:
            root = factorizations.qr(np.hstack([root, product(step.sensor, sensitivity)]))[1]
        whitener = factorizations.inverse(root)
        spread = product(whitener.mT, sensitivity.mT)
        weights = product(whitener, spread).reshape(rank + 1, paths, rank, size)
        changes = (weights[1:] - weights[0]) / DIFFERENCE_STEP
        deviations = spread[:paths].reshape(-1, size).T / paths**0.5
        local = Gaussian.from_deviations(np.zeros(size), deviations)  # its covariance is A
        swapped = changes.swapaxes(0, 2).reshape(-1, size)
        curvature = product(changes.reshape(-1, size).T, swapped) / paths
        curvatures, axes = factorizations.eigh(product(local.whitener, curvature, local.whitener.T))
        factor = product(local.factor, axes) / np.sqrt(1 + np.maximum(curvatures, 0))
        bounds.append(product(factor, factor.T))
    return np.array(bounds)


def _jacobians_along_paths(
    scenario: Scenario, model: Model, states: Array, rng: np.random.Generator
) -> Iterator[_Jacobians]:
    """Simulate a path from each of the `states`, and give the Jacobians at each step.

    They are taken between the tangent spaces at each path's own states and readings.
    """
    space, given = model.space, scenario.inputs_for(model)
    measured = np.ones((len(scenario.times), model.sensors.size), dtype=bool)
    if scenario.available is not None:
        measured &= scenario.available
    if scenario.observations is not None:
        measured &= ~np.isnan(scenario.observations)
    previous, by_state, by_noise = model.start, np.empty(0), np.empty(0)
    searched = np.linspace(0, len(measured) - 1, JUMP_SEARCH_STEPS).astype(int)
    for row, (time, present) in enumerate(zip(scenario.times.tolist(), measured, strict=True)):
        functions: list[Any] = []
        u = None if given is None else given[row]
        if transition := model.transition(previous, time, states[:, 0], u):
            if _is_nonlinear_diffusion(transition, states):
                raise NotApplicable("the noise of a nonlinear diffusion is not Gaussian")
            noise = transition.noise.sample(states.shape[1], rng)
            move = transition.function
            inputs = states if transition.additive else np.vstack([states, noise])
            if not isinstance(model.dynamics, Continuous):  # a flow cannot jump
                _refuse_jumps(move, inputs if row in searched else None, space, space)
            functions.append(move.rate_at.first if hasattr(move, "rate_at") else move)
            before, (states, by_state, by_noise) = states, transition.linearize(states, noise)
            by_state = charts.in_body_frames(by_state, space, before, space, states)
            by_noise = charts.in_body_frames(by_noise, FLAT, noise, space, states)
            if not np.isfinite(states.sum() + by_state.sum()):
                raise Breakdown("the dynamics are not finite on every path")
        sensor = None
        if measurement := model.measurement(np.where(present, 0.0, np.nan), time, u):
            readings = model.sensors.space.select(np.flatnonzero(present).tolist())
            _refuse_jumps(
                measurement.function, states if row in searched else None, space, readings
            )
            functions.append(measurement.function)
            whitener = measurement.noise.equally_informative.whitener
            predicted, jacobians = measurement.linearize(states)
            sensor = product(
                whitener, charts.in_body_frames(jacobians, space, states, readings, predicted)
            )
        is_smooth = all(getattr(function, "smooth", True) for function in functions)
        yield _Jacobians(transition, by_state, by_noise, sensor, is_smooth)
        previous = time


def _is_nonlinear_diffusion(transition: Transition, states: Array) -> bool:
    return isinstance(transition, Diffusion) and not transition.is_nearly_linear(Cloud(states), 0.2)


def _refuse_jumps(function: Function, points: Array | None, states: Space, values: Space) -> None:
    may_jump = function.may_jump and not states.rotations  # `so3` has branches, which all agree
    if may_jump or (points is not None and has_jump(function, points, values)):
        raise NotApplicable("the model may jump, and Jacobians miss the information in a jump")
