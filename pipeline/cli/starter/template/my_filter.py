"""A filter to start from. Each field is a setting, as in filters.mine.inflation=1.2."""

from dataclasses import dataclass

import spf


@dataclass(frozen=True, kw_only=True)
class MyFilter(spf.Filter):
    """A particle filter that redraws its particles from a Gaussian before every move."""

    particles: int = 1000
    inflation: float = 1.0

    def start(self, model, rng):
        return spf.Belief(model.start, spf.Cloud(model.prior.sample(self.particles, rng)))

    def predict(self, belief, transition, rng):
        fitted = spf.Gaussian(belief.estimate, self.inflation * belief.covariance)
        points = fitted.sample(self.particles, rng)  # a column a particle
        return belief.replace(density=spf.Cloud(transition.sample(points, rng)))

    def update(self, belief, measurement, rng):
        log_likelihoods, nis = measurement.weigh(belief.density)
        posterior = belief.density.reweighted(log_likelihoods)
        return belief.replace(density=posterior, log_likelihood=posterior.log_evidence, nis=nis)
