"""The states that a filter estimates, and what is known of them beforehand."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import matched, sobol_normals
from spf.orbits.motion import Motion, Satellite
from spf.orbits.options import Options
from spf.orbits.propagator import Propagator
from spf.orbits.stations import Kind, Station

AXES = "x", "y", "z"
CARRIED_DRAWS = 1024
WIDEST = 0.1  # of the orbit's radius: past this spread, a prior is far from a Gaussian


class Unknown(NamedTuple):
    name: str
    group: str
    unit: str
    mean: float
    sigma: float
    diffusion: float = 0.0
    row: int | None = None  # of the propagator's, if it is one


def of_the_satellite(options: Options) -> list[Unknown]:
    found = []
    for row, (mean, sigma) in enumerate(zip(options.state, options.sigma, strict=True)):
        if row < 3:
            found.append(Unknown(AXES[row], "position", "km", mean, sigma, 0.0, row))
        else:
            noise = options.process_noise
            found.append(Unknown(f"v{AXES[row - 3]}", "velocity", "km/s", mean, sigma, noise, row))
    if "acceleration" in options.estimate:
        walk = 0.0, options.acceleration_sigma, options.acceleration_noise
        found += [Unknown(f"a{AXES[i]}", "acceleration", "km/s²", *walk, 6 + i) for i in range(3)]
    if options.area_to_mass and options.drag and options.drag_sigma:
        found.append(Unknown("drag", "drag", "", options.drag, options.drag_sigma, 0.0, 9))
    return found


def biases(measured: Sequence[tuple[str, Kind]], stations: Mapping[str, Station]) -> list[Unknown]:
    """Each is named and measured as in the table of stations, so that it can be copied there."""
    return [
        Unknown(
            f"{stations[key].name} {kind.column('bias')}",
            f"{'angle' if kind.is_angle else kind.name} bias",
            kind.unit,
            stations[key].bias(kind),
            stations[key].bias_sigma(kind),
        )
        for key, kind in measured
    ]


def motion_of(unknowns: Sequence[Unknown], propagator: Propagator, drag: float) -> Motion:
    rows = [each.row for each in unknowns if each.row is not None]
    satellite = Satellite(propagator, rows, np.array([0.0] * 9 + [drag]))
    return Motion(satellite, np.array([each.diffusion for each in unknowns]))


def prior_of(unknowns: Sequence[Unknown]) -> Gaussian:
    means, sigmas = np.array([(each.mean, each.sigma) for each in unknowns]).T
    return Gaussian.from_factor(means.copy(), np.diag(sigmas)[:, sigmas > 0])


def carried_back(
    prior: Gaussian, motion: Motion, time: float, warn: Callable[[str], None]
) -> Gaussian:
    """The Gaussian with the moments that the prior has at a time before the epoch."""
    size, rng = len(motion.rate.rows), np.random.default_rng(0)
    moving, fixed = prior.marginal(range(size)), np.diag(prior.std[size:])
    move = Motion(motion.rate, motion.diffusion[:size]).between(0.0, time, moving.mean)
    draws = moving.from_normal(matched(sobol_normals(moving.rank, CARRIED_DRAWS, rng)))
    cloud = Cloud(move.function(draws)).gaussian
    then = Gaussian.from_deviations(cloud.mean, cloud.factor, move.noise.gaussian.factor)
    if (spread := np.linalg.norm(then.std[:3])) > WIDEST * np.linalg.norm(then.mean[:3]):
        warn(
            f"Carried back to the first measurement, the prior is {spread:,.0f} km wide, and a "
            "Gaussian fits it poorly. An epoch nearer the start, or a smaller `sigma`, is safer."
        )
    mean = np.concatenate([then.mean, prior.mean[size:]])
    return Gaussian.from_factor(mean, block_diag(then.factor, fixed))
