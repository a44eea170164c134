"""A step with modes or clutter, as ordinary steps under each hypothesis, weighed by their evidence.

So each component of the belief belongs to one mode, and stands for one history of modes and of
associations until it is merged with others that are like it.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from itertools import compress
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.distributions.finite_mixture import Mixture
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.distributions.mixture_approximation import gaussian_mixtures
from spf.estimation.modes import mixed_innovation, mixing
from spf.filters.spfx import constants
from spf.filters.spfx.choice import advance
from spf.filters.spfx.conversions import diffusion_over
from spf.filters.spfx.gaussian_sum.step import reduced
from spf.filters.spfx.step import Posterior, Result, Step
from spf.filters.spfx.window import Window
from spf.models.clutter import ClutterMeasurement
from spf.models.diffusion import Diffusion
from spf.models.measurement import AdditiveMeasurement
from spf.models.switching import SwitchingTransition
from spf.numerics.elementary import log


class ByMode(NamedTuple):
    """Each mode's probability, and the state's density given that mode."""

    probabilities: Array
    densities: Sequence[Posterior]


def advance_modes(before: ByMode, step: Step) -> tuple[Result, ByMode]:
    """The step for each next mode, from all the modes that lead to it."""
    (predicted, priors), moves = before, [step.transition] * len(before.densities)
    if isinstance(switch := step.transition, SwitchingTransition):
        (predicted, origins), moves = mixing(switch.chain, predicted), list(switch.moves)
        priors = [pooled(priors, own, step) for own in origins]
    results: dict[int, Result] = {}
    for mode in np.flatnonzero(predicted).tolist():
        with suppress(Breakdown):  # this mode cannot explain the measurement
            own = step._replace(transition=moves[mode], modes=len(moves))
            results[mode] = advance_in_mode(
                priors[mode] if step.measurement else _bounded(priors[mode], own), None, own
            )
    shares = predicted[list(results)]
    whole, weights = _together(list(results.values()), log(shares), step)
    nis = mixed_innovation(shares / shares.sum(), [each.nis for each in results.values()])
    probabilities = np.bincount(list(results), weights, len(predicted))
    densities = [results.get(mode, whole).posterior for mode in range(len(predicted))]
    return whole._replace(nis=nis), ByMode(probabilities, densities)


def advance_in_mode(density: Posterior, window: Window | None, step: Step) -> Result:
    """The step of a model without modes, or in one of them."""
    if isinstance(step.transition, Diffusion):
        step = step._replace(transition=diffusion_over(step.transition, density, step))
    if not isinstance(scan := step.measurement, ClutterMeasurement):
        return advance(density, window, step)
    if scan.given and not (hit := _as_one_measurement(scan)):
        return advance(density, None, step)  # by its likelihood alone
    results, log_priors = [], []
    if scan.log_missed() > -math.inf:
        missed = step._replace(measurement=None)
        moved = advance(density, None, missed) if step.transition else Result(density)
        results.append(moved._replace(psi=math.nan))
        log_priors.append(scan.log_missed())
    if scan.given and hit:
        with suppress(Breakdown):
            results.append(advance(density, None, step._replace(measurement=hit[0])))
            log_priors.append(hit[1])
    whole = _together(results, np.array(log_priors), step)[0]
    return whole._replace(posterior=_bounded(whole.posterior, step))


def _as_one_measurement(scan: ClutterMeasurement) -> tuple[AdditiveMeasurement, float] | None:
    """The scan given that the target is in it, and the log of that hypothesis's factor.

    If zⱼ is the target's, then z₁ = h(x) + w + (z₁ − zⱼ). So the first detection is measured with a
    noise that is a mixture, with a term for each association.
    """
    first = scan.given[0]
    if not (isinstance(first, AdditiveMeasurement) and len(scan.given) == 1):
        return None
    if len(blocks := gaussian_mixtures(first.noise)) != 1:
        return None
    priors, (terms,) = Cloud(scan.detections.T.copy(), scan.log_priors), blocks
    parts = [
        Gaussian.from_factor(part.mean + offset, part.factor)
        for offset in first.value - scan.detections
        for part in terms.parts
    ]
    noise = Mixture(np.outer(priors.weights, terms.weights).ravel(), parts)
    measurement = AdditiveMeasurement(first.value, first.function, noise, first.space)
    return measurement, priors.log_evidence + math.log(priors.count)


def _together(results: Sequence[Result], log_priors: Array, step: Step) -> tuple[Result, Array]:
    """The result over all the hypotheses, without a NIS, and the weight of each."""
    if not results:
        raise Breakdown("no hypothesis can explain the measurement")
    logs = log_priors + [result.log_likelihood for result in results]
    weighed = Cloud(np.zeros((0, len(logs))), logs)
    likely = compress(results, weighed.weights > constants.FAINT_SHARE / len(results))
    whole = Result(
        pooled([result.posterior for result in results], weighed.weights, step),
        weighed.log_evidence + math.log(len(logs)) if step.measurement else 0.0,
        flags=reduce(or_, (result.flags for result in likely)),
        psi=results[int(weighed.weights.argmax())].psi,
        scouted=any(result.scouted for result in results),
    )
    return whole, weighed.weights


def pooled(densities: Sequence[Posterior], weights: Array, step: Step) -> Posterior:
    """The mixture of these densities."""
    first, *others = compress(densities, weights)
    return first if all(each is first for each in others) else labelled(densities, weights, step)[0]


def labelled(
    densities: Sequence[Posterior], weights: Array, step: Step
) -> tuple[GaussianMixture | Cloud, Array]:
    """Their mixture as Gaussians or else as points, and which density each of those is from."""
    used = np.flatnonzero(weights)
    parts: list[Any] = [densities[k] for k in used.tolist()]
    if all(isinstance(part, Gaussian | GaussianMixture) for part in parts):
        sums = [GaussianMixture.of(p) if isinstance(p, Gaussian) else p for p in parts]
        shares = np.concatenate(
            [weights[k] * own.weights for k, own in zip(used, sums, strict=True)]
        )
        components = Gaussians.concatenate([own.components for own in sums])
        whole = GaussianMixture.from_weights(shares, components)
        return step.space.centred(whole), used.repeat([own.count for own in sums])
    clouds = [
        p if isinstance(p, Cloud) else Cloud(p.sample(step.particles, step.rng)) for p in parts
    ]
    shares = np.concatenate([weights[k] * own.weights for k, own in zip(used, clouds, strict=True)])
    cloud = Cloud.from_weights(np.hstack([own.points for own in clouds]), shares)
    return step.space.centred(cloud), used.repeat([own.count for own in clouds])


def _bounded(density: Posterior, step: Step) -> Posterior:
    """The density with no more components or points than one ordinary step leaves."""
    if isinstance(density, GaussianMixture):
        return reduced(density, step)
    if isinstance(density, Cloud) and density.count > constants.CALLS * step.particles:
        return density.thinned(constants.CALLS * step.particles, step.rng)
    return density
