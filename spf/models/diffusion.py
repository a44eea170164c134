"""A diffusion as its flow plus one Gaussian, and the test of whether that will do."""

from dataclasses import dataclass

import numpy as np

from spf.base.arrays import ROUNDING, Array, squared_norms
from spf.base.errors import Breakdown
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud, typical_points
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import sobol_normals
from spf.distributions.protocols import Density
from spf.integrators.flow import Flow
from spf.integrators.sde.increments import WhiteNoise, survey
from spf.integrators.sde.splitting import fine_enough
from spf.models.diffusion_paths import Paths
from spf.models.transition import ExplicitTransition, Transition
from spf.numerics import factorizations
from spf.numerics.linalg import product

PILOTS = 16
FAR = 3.5  # standard deviations, to meet a wall in the tail
LOOKS = np.array([0.09, 0.236, 0.382, 0.618, 0.854])  # within an interval, in no rhythm
TOLERANCE = 0.03  # of `nonlinearity`, which overstates the error of the spread at least twofold


@dataclass(frozen=True)
class Diffusion(Transition):
    """`noise` is linearised along the path from `around`. `sample` follows the equation itself."""

    flow: Flow
    white: WhiteNoise
    around: Array
    angles: tuple[int, ...]
    additive = True

    @cached_property
    def function(self) -> Flow:
        return self.flow

    @cached_property
    def noise(self) -> Gaussian:
        cov = self.flow.noise_covariance(self.around, self.white.spectral_density)
        if not np.isfinite(cov).all():
            raise Breakdown("the dynamics cannot be integrated from the estimate")
        return _gaussian(cov)

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        return self.over(Cloud(points)).sample(points, rng)

    def over(self, density: Density) -> Transition:
        if self.is_nearly_linear(density):
            return self.linearized()
        pilots = typical_points(density, PILOTS)
        return Paths(fine_enough(self.flow, self.white, pilots), pilots, self.angles)

    def linearized(self) -> Transition:
        return ExplicitTransition(self.flow, self.noise, True, self.angles)

    def is_nearly_linear(self, density: Density, tolerance: float = TOLERANCE) -> bool:
        """At a few uneven times, and between any two switches. A rough look comes first."""
        flow, points = self.flow, np.hstack([self.around[:, None], typical_points(density, PILOTS)])
        if not self._nonlinearity(points, flow.start, None) <= 10 * tolerance:
            return False
        shares = LOOKS if flow.rate_at.knots else LOOKS[2:3]
        within = (flow.start + (flow.end - flow.start) * shares).tolist()
        if len(pieces := flow.rate_at.pieces(flow.start, flow.end)) > 1:
            within += [(start + end) / 2 for start, end in pieces]
        times = flow.start, *sorted(within), flow.end
        try:
            for before, time in zip(times[:1] + times, times, strict=False):
                points = flow.between(before, time)(points) if time > before else points
                if not self._nonlinearity(points, time, self.noise.factor) <= tolerance:
                    return False
        except Breakdown:
            return False
        return True

    def _nonlinearity(self, points: Array, time: float, factor: Array | None) -> float:
        """How much the noise's effect differs between the pilots and the first of the `points`.

        It is the largest share of a state's spread that comes from a change in the diffusion, or
        from a drift that the first point's Jacobian does not predict. `factor` gives that spread.
        """
        rate, duration = self.flow.rate_at(time), self.flow.end - self.flow.start
        centre = points[:, :1]
        jacobian = rate.linearize(centre)[1][0]
        memory = duration / (1 + np.maximum(0, -jacobian.diagonal()) * duration)
        is_rough = factor is None
        if factor is None:
            factor = np.diag(
                np.sqrt(self.white.densities(centre, time)[..., 0].diagonal() * memory)
            )
        spreads = np.sqrt(squared_norms(factor.T))
        spreads = np.where(spreads > 0, spreads, np.inf if is_rough else 1e-150)

        # Each pilot takes a draw of the noise, and the centre goes far out along each axis of it.
        draws = product(factor, sobol_normals(factor.shape[1], PILOTS, np.random.default_rng(0)))
        origins = np.hstack([points[:, 1:], centre.repeat(2 * factor.shape[1], axis=1)])
        ends = origins + np.hstack([draws, FAR * factor, -FAR * factor])
        here, there = np.split(rate(np.hstack([origins, ends])), 2, axis=1)
        rounding = 16 * ROUNDING * (abs(here) + product(abs(jacobian), abs(origins)))
        drifts = np.maximum(abs(there - here - product(jacobian, ends - origins)) - rounding, 0)

        both = np.hstack([centre, ends])
        if time == self.flow.end:
            densities = np.concatenate(survey(self.white, both, self.flow.start, time))
        else:
            densities = self.white.densities(both, time)[None]
        units = np.sqrt(memory) / spreads
        changes = (densities - densities[..., :1]) * units[:, None, None] * units[:, None]
        changes = abs(changes).max(axis=(0, 2))[:, -ends.shape[1] :] / 2
        near, far = np.split(drifts * (memory / spreads)[:, None] + changes, [PILOTS], axis=1)
        return float(
            np.sqrt(np.mean(near**2, axis=1) + (far.max(axis=1, initial=0) / FAR**2) ** 2).max()
        )


def _gaussian(cov: Array) -> Gaussian:
    std = np.sqrt(abs(cov.diagonal()))
    units = np.where(std > 0, std, 1.0)
    values, vectors = factorizations.eigh(cov / units / units[:, None])
    kept = values > 1e-11  # above the error of integration
    factor = std[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    return Gaussian.from_factor(np.zeros(len(cov)), factor)
