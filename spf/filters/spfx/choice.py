"""Chooses the method for a step. No method calls another."""

from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.filters.spfx import constants
from spf.filters.spfx.bootstrap import bootstrap
from spf.filters.spfx.conversions import as_mixture, fit_gaussians
from spf.filters.spfx.gaussian_sum.step import gaussian_sum, suits_gaussian_sum
from spf.filters.spfx.gaussian_sum.whole_move import whole_move
from spf.filters.spfx.importance.step import local_proposals
from spf.filters.spfx.laplace import laplace
from spf.filters.spfx.prediction import predict
from spf.filters.spfx.step import Posterior, Result, Step, is_surprising
from spf.filters.spfx.window import Window
from spf.numerics.linalg import product


def advance(density: Posterior, window: Window | None, step: Step) -> Result:
    """Take one step, by the first method that serves the belief and the model."""
    move, measurement = step.transition, step.measurement
    if not (move and move.is_simulated):
        if measurement and type(density) is Gaussian and (result := laplace(density, step)):
            return result
        if measurement and window and not move and _suits_local_proposals(window, step):
            return local_proposals(density, window.extended(measurement), step)
        if not window and (result := whole_move(density, step)):
            return result
        if result := _by_gaussian_sum(density, window, step):
            return result
    prediction, result = bootstrap(density, step)
    if result:
        return result

    # The sensor is too sharp for draws from the dynamics. Reach back through their equations, or
    # else start from the draws.
    if move and (
        prediction.is_integer_valued.any() or not (move.has_equations and move.is_accurate)
    ):
        return _from_closed_form(prediction, step._replace(transition=None))
    if move and move.is_simulated and (result := _by_gaussian_sum(density, window, step)):
        return result
    return _from_closed_form(density, step)


def _suits_local_proposals(window: Window, step: Step) -> bool:
    """Whether to sample a static state's whole posterior, as is done for its first few steps.

    The Gaussian sum is left the problems that it solves exactly, or much sooner: those with a
    `Mixture`, and those with many states.
    """
    assert step.measurement is not None
    if len(window.measurements) >= constants.STATIC_STEPS:
        return False
    is_unmixed = len(window.initial.alternatives) == len(step.measurement.alternatives) == 1
    is_small = window.extended(step.measurement).derivative_count <= constants.MAX_DERIVATIVES
    return (is_unmixed and is_small) or not (
        suits_gaussian_sum(step) and as_mixture(window.initial, step)
    )


def _by_gaussian_sum(density: Posterior, window: Window | None, step: Step) -> Result | None:
    """The Gaussian sum's step. It repeats a window's measurements, as particles lose detail."""
    steps = [step]
    if window:
        density, past = window.initial, step._replace(transition=None, memory=1.0)
        steps = [*(past._replace(measurement=each) for each in window.measurements), step]
    elif isinstance(density, Cloud) and not step.measurement:
        return None  # to move the particles is cheaper, and loses nothing
    if not all(map(suits_gaussian_sum, steps)):
        return None
    for each in steps:
        mixture = as_mixture(density, each)
        result = gaussian_sum(mixture, each) if mixture else None
        if result is None:
            return None
        density = result.posterior
    return result


def _from_closed_form(density: Posterior, step: Step) -> Result:
    """The step from the density itself or, if it has no closed form, from Gaussians fitted to it.

    A fit is flagged if it is in doubt, or if the measurement leads into its tail.
    """
    assert step.measurement is not None
    if isinstance(density, Cloud | GaussianMixture):
        closed, is_doubtful = fit_gaussians(density, step.rng)
    else:
        closed, is_doubtful = density, False
    window = Window(closed, step.transition, (step.measurement,))
    result = None if step.transition else _by_gaussian_sum(closed, None, step)
    if not result and window.derivative_count > constants.MAX_DERIVATIVES:
        result = _by_gaussian_sum(closed.gaussian, None, step)
        is_doubtful |= result is not None and type(closed) is not Gaussian
    result = result or local_proposals(density, window, step)._replace(window=None)
    if closed is not density:
        predicted = predict(closed, step.particles, step).gaussian
        gap = step.space.minus(result.posterior.mean, predicted.mean)
        shift = product(predicted.whitener, gap)
        is_doubtful |= is_surprising(product(shift, shift), len(shift))
    return result._replace(flags=result.flags | Flag.SHAPE.when(is_doubtful))
