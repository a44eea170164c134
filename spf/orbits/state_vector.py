"""The states that a filter estimates, and what is known of them beforehand."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import moment_matched, sobol_normals
from spf.orbits.dynamics import EquationsOfMotion, OrbitDynamics
from spf.orbits.options import TrackingOptions
from spf.orbits.propagator import Propagator
from spf.orbits.stations import Kind, Station

AXES = "x", "y", "z"
PROPAGATED_DRAWS = 1024
MAX_SPREAD = 0.1  # of the orbit's radius: past this spread, a prior is far from a Gaussian


class EstimatedState(NamedTuple):
    """One component of the state, with its prior and the spectral density of its process noise."""

    name: str
    group: str
    unit: str
    mean: float
    sigma: float
    diffusion: float = 0.0
    row: int | None = None  # its row in the propagator's state, if it has one


def satellite_states(options: TrackingOptions) -> list[EstimatedState]:
    """The position and velocity, and the extra acceleration and drag if they are estimated."""
    states = []
    for row, axis in enumerate(AXES):
        states.append(EstimatedState(axis, "position", "km", 0.0, 0.0, 0.0, row))
    for row, axis in enumerate(AXES, 3):
        noise = options.process_noise
        states.append(EstimatedState(f"v{axis}", "velocity", "km/s", 0.0, 0.0, noise, row))
    if "acceleration" in options.estimate:
        walk = 0.0, options.acceleration_sigma, options.acceleration_noise
        states += [
            EstimatedState(f"a{AXES[i]}", "acceleration", "km/s²", *walk, 6 + i) for i in range(3)
        ]
    if options.area_to_mass and options.drag and options.drag_sigma:
        states.append(EstimatedState("drag", "drag", "", options.drag, options.drag_sigma, 0.0, 9))
    return states


def bias_states(
    measured: Sequence[tuple[str, Kind]], stations: Mapping[str, Station]
) -> list[EstimatedState]:
    """A bias for each station and kind, named like its column in the table of stations."""
    return [
        EstimatedState(
            f"{stations[key].name} {kind.column('bias')}",
            f"{'angle' if kind.is_angle else kind.name} bias",
            kind.unit,
            stations[key].bias(kind),
            stations[key].bias_sigma(kind),
        )
        for key, kind in measured
    ]


def dynamics_of(
    states: Sequence[EstimatedState], propagator: Propagator, drag: float
) -> OrbitDynamics:
    rows = [each.row for each in states if each.row is not None]
    equations = EquationsOfMotion(propagator, rows, np.array([0.0] * 9 + [drag]))
    return OrbitDynamics(equations, np.array([each.diffusion for each in states]))


def prior_of(states: Sequence[EstimatedState], orbit: Gaussian) -> Gaussian:
    """The `orbit`, and each further state's own prior."""
    means, sigmas = np.array([(each.mean, each.sigma) for each in states]).T[:, 6:]
    others = np.diag(sigmas)[:, sigmas > 0]
    return Gaussian.from_factor(np.append(orbit.mean, means), block_diag(orbit.factor, others))


def propagated_back(
    prior: Gaussian, dynamics: OrbitDynamics, time: float, warn: Callable[[str], None]
) -> Gaussian:
    """The Gaussian with the moments that the prior has at a time before the epoch."""
    size, rng = len(dynamics.rate.rows), np.random.default_rng(0)
    moving, fixed = prior.marginal(range(size)), np.diag(prior.std[size:])
    move = OrbitDynamics(dynamics.rate, dynamics.diffusion[:size]).between(0.0, time, moving.mean)
    draws = moving.from_normal(moment_matched(sobol_normals(moving.rank, PROPAGATED_DRAWS, rng)))
    cloud = Cloud(move.function(draws)).gaussian
    then = Gaussian.from_deviations(cloud.mean, cloud.factor, move.noise.gaussian.factor)
    if (spread := np.linalg.norm(then.std[:3])) > MAX_SPREAD * np.linalg.norm(then.mean[:3]):
        warn(
            f"Carried back to the first measurement, the prior is {spread:,.0f} km wide, and a "
            "Gaussian fits it poorly. An epoch nearer the start, or a smaller `sigma`, is safer."
        )
    mean = np.concatenate([then.mean, prior.mean[size:]])
    return Gaussian.from_factor(mean, block_diag(then.factor, fixed))
