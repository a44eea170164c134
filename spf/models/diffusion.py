"""The transition of a stochastic differential equation, and a test of its linearisation."""

from dataclasses import dataclass

import numpy as np

from spf.base.arrays import EPSILON, Array, squared_norms
from spf.base.errors import Breakdown
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.densities import typical_points
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import sobol_normals
from spf.distributions.protocols import Density
from spf.geometry.space import Space
from spf.integrators.flow import Flow
from spf.integrators.sde.increments import WhiteNoise, densities_over_time
from spf.integrators.sde.splitting import choose_splitting
from spf.models.diffusion_paths import DiffusionPaths
from spf.models.transition import ExplicitTransition, Transition
from spf.numerics import factorizations
from spf.numerics.linalg import product

TEST_POINTS = 16
TAIL = 3.5  # standard deviations, at which to look for a nonlinearity that few draws would meet
TEST_TIMES = np.array([0.09, 0.236, 0.382, 0.618, 0.854])  # uneven, so as not to alias a period
TOLERANCE = 0.03  # of `_nonlinearity`, which overstates the error of the spread at least twofold


@dataclass(frozen=True)
class Diffusion(Transition):
    """The transition of dx = f(x, t) dt + dW, where W has the spectral density Q(x, t).

    Its equation is the linear noise approximation, about the path that starts from `around`:

        x′ = φ(x) + v        v ~ N(0, ∫ Φ(t) Q Φ(t)ᵀ dt)

    φ is the `flow` without noise, and Φ(t) its Jacobian from t to the end of the interval. `sample`
    and `over` use that where it `is_nearly_linear`, and otherwise simulate whole paths.
    """

    flow: Flow
    white: WhiteNoise
    around: Array
    space: Space
    additive = True

    @cached_property
    def function(self) -> Flow:
        return self.flow

    @cached_property
    def noise(self) -> Gaussian:
        cov = self.flow.noise_covariance(self.around, self.white.spectral_density)
        if not np.isfinite(cov).all():
            raise Breakdown("the dynamics cannot be integrated from the estimate")
        return _truncated_gaussian(cov)

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        return self.over(Cloud(points)).sample(points, rng)

    def over(self, density: Density) -> Transition:
        if self.is_nearly_linear(density):
            return self.linearized()
        test_points = typical_points(density, TEST_POINTS)
        return DiffusionPaths(
            choose_splitting(self.flow, self.white, test_points), test_points, self.space
        )

    def linearized(self) -> Transition:
        return ExplicitTransition(self.flow, self.noise, True, self.space)

    def is_nearly_linear(self, density: Density, tolerance: float = TOLERANCE) -> bool:
        """Whether the linear noise approximation holds for states drawn from `density`.

        After a cheap first look at the start, test points follow the flow. They are checked at a
        few times, and between any two switches.
        """
        flow = self.flow
        points = np.hstack([self.around[:, None], typical_points(density, TEST_POINTS)])
        if not self._nonlinearity(points, flow.start, None) <= 10 * tolerance:
            return False
        shares = TEST_TIMES if flow.rate_at.knots else TEST_TIMES[2:3]
        within = (flow.start + (flow.end - flow.start) * shares).tolist()
        pieces = flow.rate_at.pieces(flow.start, flow.end)
        if len(pieces) > 1:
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
        """How much the noise's effect differs between the first of the `points` and the others.

        It is the largest share of a state's spread that comes from a change in the diffusion, or
        from a drift that the first point's Jacobian does not predict. `factor` is a square root of
        the noise's covariance, or None to guess that from the spectral density.
        """
        rate, duration = self.flow.rate_at(time), self.flow.end - self.flow.start
        centre = points[:, :1]
        jacobian = rate.linearize(centre)[1][0]
        correlation_time = duration / (1 + np.maximum(0, -jacobian.diagonal()) * duration)
        is_first_look = factor is None
        if factor is None:
            densities = self.white.densities(centre, time)[..., 0].diagonal()
            factor = np.diag(np.sqrt(densities * correlation_time))
        spreads = np.sqrt(squared_norms(factor.T))
        spreads = np.where(spreads > 0, spreads, np.inf if is_first_look else 1e-150)

        # Each test point takes a draw of the noise, and the centre goes far out along its axes.
        normals = sobol_normals(factor.shape[1], TEST_POINTS, np.random.default_rng(0))
        draws = product(factor, normals)
        origins = np.hstack([points[:, 1:], centre.repeat(2 * factor.shape[1], axis=1)])
        ends = origins + np.hstack([draws, TAIL * factor, -TAIL * factor])
        here, there = np.split(rate(np.hstack([origins, ends])), 2, axis=1)
        rounding = 16 * EPSILON * (abs(here) + product(abs(jacobian), abs(origins)))
        drifts = np.maximum(abs(there - here - product(jacobian, ends - origins)) - rounding, 0)

        both = np.hstack([centre, ends])
        if time == self.flow.end:
            densities = np.concatenate(densities_over_time(self.white, both, self.flow.start, time))
        else:
            densities = self.white.densities(both, time)[None]
        units = np.sqrt(correlation_time) / spreads
        changes = (densities - densities[..., :1]) * units[:, None, None] * units[:, None]
        changes = abs(changes).max(axis=(0, 2))[:, -ends.shape[1] :] / 2
        shares = drifts * (correlation_time / spreads)[:, None] + changes
        near, far = np.split(shares, [TEST_POINTS], axis=1)
        squares = np.mean(near**2, axis=1) + (far.max(axis=1, initial=0) / TAIL**2) ** 2
        return float(np.sqrt(squares).max())


def _truncated_gaussian(cov: Array) -> Gaussian:
    """N(0, cov), without the directions whose variance is only the error of integration."""
    std = np.sqrt(abs(cov.diagonal()))
    units = np.where(std > 0, std, 1.0)
    values, vectors = factorizations.eigh(cov / units / units[:, None])
    kept = values > 1e-11
    factor = std[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    return Gaussian.from_factor(np.zeros(len(cov)), factor)
