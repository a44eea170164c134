"""The particles that a belief shows, where it holds more than that."""

from collections.abc import Sequence

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import matched, sobol_normals
from spf.filters.spfx.mixture import Bank
from spf.models.measurement import Measurement
from spf.numerics.angles import WIDEST_ANGLE, wrap
from spf.numerics.elementary import log
from spf.numerics.linalg import product


class Shown(Cloud):
    """A sample of a larger belief, with that belief's mean and covariance."""

    def wrapped(self, angles: Sequence[int]) -> "Cloud":
        return self


def of_a_bank(
    bank: Bank,
    measurement: Measurement | None,
    count: int,
    angles: tuple[int, ...],
    rng: np.random.Generator,
) -> Cloud:
    """A kernel's tail may reach where the measurement cannot be. Draws there get no weight."""
    whole, is_exact = bank.gaussian, False
    if bank.components.count == 1:
        normals = matched(drawn := sobol_normals(whole.rank, count, rng))
        points, is_exact = whole.from_normal(normals), normals is not drawn
    else:
        points = bank.sample(count, rng, sobol_normals)
    is_possible = (
        np.isfinite(measurement.log_likelihood(points)) if measurement else np.ones(1, bool)
    )
    is_mixed = is_possible.any() and not is_possible.all()
    if is_exact and not is_mixed and not angles:  # they have the moments already
        vars(shown := Shown(points)).update(mean=whole.mean, cov=whole.cov)
        return shown
    return _standing_for(
        Cloud(points, np.where(is_possible, 0, -np.inf) if is_mixed else None), whole, angles
    )


def of_a_swarm(
    swarm: Cloud, count: int, angles: tuple[int, ...], rng: np.random.Generator
) -> Cloud:
    if swarm.count <= count:
        return swarm
    # A faint but distant particle can hold much of the variance, so it gets more than its share.
    whole = swarm.gaussian
    emphasis = np.sqrt(whole.rank + 4 + squared_norms(whole.whiten(swarm.points)))
    return _standing_for(swarm.thinned(count, rng, emphasis), whole, angles)


def _standing_for(sample: Cloud, whole: Gaussian, angles: tuple[int, ...]) -> Cloud:
    """The weights are tilted to give the whole's mean. If they cannot be, the points are moved."""
    if any(whole.std[row] > WIDEST_ANGLE for row in angles):
        return sample.wrapped(angles)
    own, points, mean = sample.gaussian, sample.points, whole.mean.copy()
    tilt: Array = 1 + product(own.whiten(mean[:, None]).T, own.whiten(points))[0]
    if own.rank < whole.rank or not (tilt > 0).all():
        points = points + (mean - sample.mean)[:, None] * ~sample.is_whole[:, None]
        tilt = np.ones(sample.count)
    for row in angles:
        points = points + (wrap(mean[row]) - mean[row]) * (np.arange(len(mean)) == row)[:, None]
    shown = Shown(points, sample.log_shares + log(tilt))
    vars(shown).update(mean=shown.mean, cov=whole.cov)
    return shown
