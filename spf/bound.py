"""The posterior Cramér-Rao bound on a scenario's error covariance."""

import numpy as np

from spf.arrays import Array
from spf.densities.cloud import Cloud
from spf.densities.gaussian import Gaussian
from spf.diffusion.linearized import Diffusion
from spf.errors import Breakdown, ModelError, NotApplicable
from spf.filters.needs import ADDITIVE_SENSOR_NOISE, EQUATIONS, SENSOR
from spf.filters.parts.linearization import Linear, condition
from spf.model import Model
from spf.protocols import Function
from spf.scenario import Scenario
from spf.transition import Transition

AVERAGED_PATHS = 4000
SEPARATE_PATHS = 200
MOST_PATH_STEPS = 400_000  # long scenarios get fewer paths


@np.errstate(all="ignore")
def cramer_rao(scenario: Scenario, rng: np.random.Generator) -> Array:
    """(steps, n, n), from the Jacobians along simulated paths; NaN for a state with no truth.

    With additive process noise of full rank, or no dynamics, this is the bound of Tichavský,
    Muravchik and Nehorai (1998), which averages the information over the paths. Otherwise that
    average does not exist or is dominated by where the paths drift to, so the bound is worked out
    along each path and then averaged. That one is reached at high signal-to-noise ratios, but is
    not a strict bound at low ones.
    """
    world, steps = scenario.truth_model or scenario.model, len(scenario.times)
    for need in SENSOR, ADDITIVE_SENSOR_NOISE, EQUATIONS:
        if complaint := need.complaint(world):
            raise NotApplicable(f"the bound {complaint}")
    measured = np.ones((steps, world.sensor.size), dtype=bool)
    if scenario.available is not None:
        measured &= scenario.available
    if scenario.observations is not None:
        measured &= ~np.isnan(scenario.observations)
    first_time = next((time for time in scenario.times if time > world.start), world.start)
    try:
        first_move = world.transition(world.start, first_time, world.prior.mean)
        together = first_move is None or first_move.has_density
        paths = max(
            16, min(AVERAGED_PATHS if together else SEPARATE_PATHS, MOST_PATH_STEPS // steps)
        )
        groups = [slice(None)] if together else [slice(i, i + 1) for i in range(paths)]
        bound = _recursion(world, scenario.times, measured, paths, groups, rng)
    except (Breakdown, ModelError, np.linalg.LinAlgError) as error:
        raise NotApplicable(f"the bound cannot be computed: {error}") from error
    ours, theirs = scenario.shared_states()
    result = np.full((steps, scenario.model.size, scenario.model.size), np.nan)
    result[:, np.array(ours)[:, None], ours] = bound[:, theirs][:, :, theirs]
    return result


def _recursion(
    world: Model,
    times: Array,
    measured: Array,
    paths: int,
    groups: list[slice],
    rng: np.random.Generator,
) -> Array:
    """One Kalman-like recursion for each group of paths, on the group's mean information."""
    states, previous = world.prior.sample(paths, rng), world.start
    prior = Gaussian.from_factor(np.zeros(world.size), world.prior.equally_informative.factor)
    bounds, means = [prior] * len(groups), []
    for time, present in zip(times.tolist(), measured, strict=True):
        if transition := world.transition(previous, time, states[:, 0]):
            _refuse_jumps(transition.function)
            if isinstance(transition, Diffusion) and not transition.is_nearly_linear(
                Cloud(states), 0.2
            ):
                raise NotApplicable("the noise of a nonlinear diffusion is not Gaussian")
            states, by_state, by_noise = transition.linearize(
                states, transition.noise.sample(paths, rng)
            )
            bounds = [
                _moved(bound, transition, by_state[group], by_noise[group])
                for bound, group in zip(bounds, groups, strict=True)
            ]
        if measurement := world.measurement(np.where(present, 0.0, np.nan), time):
            _refuse_jumps(measurement.function)
            slopes = (
                measurement.noise.equally_informative.whitener @ measurement.linearize(states)[1]
            )
            bounds = [_informed(b, slopes[group]) for b, group in zip(bounds, groups, strict=True)]
        means.append(np.mean([bound.cov for bound in bounds], axis=0))
        previous = time
    return np.array(means)


def _refuse_jumps(function: Function) -> None:
    if function.may_jump:
        raise NotApplicable("the model may jump, and Jacobians miss the information in a jump")


def _informed(bound: Gaussian, slopes: Array) -> Gaussian:
    """Add the information E[AᵀA] of whitened Jacobians A."""
    root = np.linalg.qr(slopes.reshape(-1, bound.size), mode="r") / np.sqrt(len(slopes))
    error = Linear(np.zeros(len(root)), root @ bound.factor)
    return condition(bound, error, Gaussian.standard(len(root))).density


def _moved(bound: Gaussian, transition: Transition, by_state: Array, by_noise: Array) -> Gaussian:
    """E[FᵀQ⁻¹F] is the mean Jacobian's share, plus information from the spread about it."""
    noise, mean = transition.noise.equally_informative, by_state.mean(axis=0)
    if len(by_state) > 1:
        bound = _informed(bound, noise.whitener @ (by_state - mean))
    return Gaussian.from_deviations(bound.mean, mean @ bound.factor, by_noise[0] @ noise.factor)
