"""A cheap surrogate of the log posterior, and the proposals that are drawn from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import scipy

from spf.base.arrays import Array, squared_norms
from spf.distributions.gaussian import Gaussian

SURROGATE_DOF, CANDIDATE_DOF = 8, 2  # degrees of freedom of the two Student's t distributions
CANDIDATES = 128
MAX_DEFICIT = 8.0  # residuals are cut at this far below the t, and a failure counts as so much
RELATIVE_ERROR = 0.05  # allowed in a log density, for each unit of its depth below the typical
LENGTH_SCALES, AMPLITUDES = (0.5, 1, 2, 4), (0.3, 3)  # of the process; a length is per √dimension


@dataclass(frozen=True)
class ModeSurrogate:
    """The log posterior near one mode: a Student's t, plus a Gaussian process for the residuals.

    With u the point whitened by `gaussian`, d its dimension and ν = 8,

        s(u) = c − ½ (ν + d) log(1 + |u|² / ν) + Σⱼ wⱼ exp(−|u − uⱼ|² / 2λ²)

    The sum is the process's posterior mean (Rasmussen and Williams, 2006), given the log densities
    at the uⱼ. It follows a bent or funnelled posterior, and the t keeps the tails heavy where
    nothing is known.
    """

    gaussian: Gaussian
    offset: float  # c
    inputs: Array | None = None  # uⱼ, a column each
    weights: Array | None = None
    length_scale: float = 1.0

    def refit(
        self, gaussian: Gaussian, points: Array, log_densities: Array, noise: float
    ) -> "ModeSurrogate":
        """Fits a surrogate to log densities with this much noise, at the columns of `points`.

        The process's length scale and amplitude are chosen by leave-one-out cross-validation,
        whose errors are (K⁻¹r)ⱼ / (K⁻¹)ⱼⱼ for the residuals r. Points far down count for less.
        """
        # The upper half sets the height. If that is a few points in the tail, it sinks the mode,
        # which is then never proposed again.
        if np.isfinite(log_densities + noise).sum() < 2 * (gaussian.size + 1):
            return ModeSurrogate(gaussian, self.offset)
        inputs = gaussian.whiten(points)
        log_t = _log_t(inputs, SURROGATE_DOF)
        is_typical = log_densities >= np.median(log_densities[np.isfinite(log_densities)])
        offset = float(np.median((log_densities - log_t)[is_typical]))
        targets = log_densities - offset
        residuals = np.fmax(targets - log_t, -MAX_DEFICIT)
        depths = np.fmax(np.median(targets[is_typical]) - log_t - residuals, 0)
        variances = noise**2 + (RELATIVE_ERROR * (1 + depths)) ** 2
        importance = 1 / (1 + depths) ** 2
        best, least_error = ModeSurrogate(gaussian, offset), importance @ residuals**2
        lengths = np.multiply(LENGTH_SCALES, gaussian.size**0.5)
        for length, amplitude in product(lengths, AMPLITUDES):
            covariance = amplitude**2 * _squared_exponential(inputs, inputs, length)
            inverse = scipy.linalg.inv(covariance + np.diag(variances))
            weights = inverse @ residuals
            error = importance @ (weights / inverse.diagonal()) ** 2
            if error < least_error:
                best = ModeSurrogate(gaussian, offset, inputs, amplitude**2 * weights, length)
                least_error = error
        return best

    def log_density(self, whitened: Array) -> Array:
        result = self.offset + _log_t(whitened, SURROGATE_DOF)
        if self.inputs is not None:
            result += _squared_exponential(whitened, self.inputs, self.length_scale) @ self.weights
        return result


@dataclass(frozen=True)
class SurrogateProposal:
    """Proposes moves from the surrogate π̃ = exp(maxₖ sₖ) of all the `modes`."""

    modes: tuple[ModeSurrogate, ...]

    @cached_property
    def masses(self) -> Array:
        """The modes' shares of the posterior, by Laplace's approximation."""
        return scipy.special.softmax(
            [mode.offset + mode.gaussian.log_volume for mode in self.modes]
        )

    def classify(self, points: Array) -> Array:
        """For each column of `points`, the mode whose t is the highest there."""
        logs = [m.offset + _log_t(m.gaussian.whiten(points), SURROGATE_DOF) for m in self.modes]
        return np.argmax(logs, axis=0)

    def global_move(
        self, current: Array, power: float, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """A point z′ in any mode, and the log of the proposal ratio q(z | z′) / q(z′ | z).

        This is one step of iterated sampling-importance-resampling (Andrieu, Lee and Vihola, 2018).
        The candidates are the current z and 127 draws from g, a heavy-tailed mixture over the
        modes. One is chosen with probability ∝ π̃ᵝ / g, where β is the `power`. That step is
        reversible for π̃ᵝ, so the ratio is (π̃(z) / π̃(z′))ᵝ. A poor surrogate therefore slows the
        chain, but does not change what it draws from.
        """
        draws = rng.standard_normal((len(current), CANDIDATES))
        draws *= np.sqrt(CANDIDATE_DOF / rng.chisquare(CANDIDATE_DOF, CANDIDATES))
        shares = (self.masses + 1 / len(self.modes)) / 2
        in_each_mode = np.array([mode.gaussian.from_normal(draws) for mode in self.modes])
        points = in_each_mode[rng.choice(len(shares), CANDIDATES, p=shares), :, range(CANDIDATES)].T
        points[:, 0] = current
        log_target, log_mixture = np.full((2, CANDIDATES), -np.inf)
        for share, mode in zip(shares, self.modes, strict=True):
            whitened = mode.gaussian.whiten(points)
            log_target = np.fmax(log_target, power * mode.log_density(whitened))
            log_component = (
                _log_t(whitened, CANDIDATE_DOF) - mode.gaussian.log_volume + math.log(share)
            )
            log_mixture = np.logaddexp(log_mixture, log_component)
        chosen = np.argmax(log_target - log_mixture + rng.gumbel(size=CANDIDATES))  # Gumbel-max
        return points[:, chosen].copy(), log_target[0] - log_target[chosen]

    def random_walk(self, current: Array, rng: np.random.Generator) -> Array:
        """A Gaussian step of 2.38² / d times a mode's covariance (Roberts, Gelman and Gilks, 1997).

        The mode is chosen regardless of the current point, which keeps the step symmetric.
        """
        factor = self.modes[rng.choice(len(self.modes), p=self.masses)].gaussian.factor
        return current + factor @ rng.standard_normal(len(current)) * 2.38 / math.sqrt(len(current))


def _log_t(whitened: Array, dof: float) -> Array:
    """The log density of a standard multivariate Student's t, up to a constant."""
    return -(dof + len(whitened)) / 2 * np.log1p(squared_norms(whitened) / dof)


def _squared_exponential(points: Array, others: Array, length: float) -> Array:
    squares = scipy.spatial.distance.cdist(points.T, others.T, "sqeuclidean")
    return np.exp(np.fmax(squares * (-0.5 / length**2), -50))
