"""The bootstrap proposal, which serves any model as long as enough of its draws count."""

from contextlib import suppress

from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.filters.spfx import constants
from spf.filters.spfx.conversions import discrete_groups
from spf.filters.spfx.prediction import predict
from spf.filters.spfx.step import Posterior, Result, Step


def bootstrap(density: Posterior, step: Step) -> tuple[Cloud, Result | None]:
    """Draws of the prediction, and the step's result unless too few of them count.

    The weights are w = p(y | x) (Gordon, Salmond and Smith, 1993). A costly model gets fewer
    draws at first, and the full number only if those are too few and that would be enough.
    """
    most = constants.CALLS * step.particles
    count = max(int(most / step.cost), step.particles)
    prediction = predict(density, count, step)
    if step.measurement is None:
        return prediction, Result(prediction)
    result, psi = _weigh(prediction, step)
    if psi >= constants.GOOD_PSI:
        return prediction, result
    is_last_resort = discrete_groups(prediction) is None
    if count < most and (is_last_resort or psi * most / count >= constants.TRUSTED_PSI):
        prediction = predict(density, most, step)
        result, psi = _weigh(prediction, step)
    if is_last_resort and not result:
        raise Breakdown("no particle can explain the measurement")
    return prediction, result if is_last_resort or psi >= constants.TRUSTED_PSI else None


def _weigh(prediction: Cloud, step: Step) -> tuple[Result | None, float]:
    """The result if any draw explains the measurement, and its effective draws in per cent of N."""
    assert step.measurement is not None
    with suppress(Breakdown):
        log_likelihoods, nis = step.measurement.weigh(prediction)
        cloud = step.space.centred(prediction.reweighted(log_likelihoods))
        psi = cloud.psi * cloud.count / step.particles
        flags = Flag.SPARSE.when(psi < constants.TRUSTED_PSI)
        return Result(cloud, cloud.log_evidence, nis, flags, cloud.psi), psi
    return None, 0.0
