"""A step by local proposals: an exactly weighted sample for each part of each mixture in it."""

import itertools
import math
from contextlib import suppress

import numpy as np

from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.filters.spfx import constants
from spf.filters.spfx.importance.sampling import sample_window
from spf.filters.spfx.prediction import predict
from spf.filters.spfx.step import Posterior, Result, Step
from spf.filters.spfx.window import Window
from spf.numerics.elementary import log, log_sum_exp


def local_proposals(before: Posterior, window: Window, step: Step) -> Result:
    """Sample the posterior of a window whose last measurement is this step's.

    Scouts need smooth functions of u. So where the initial density or a noise is a `Mixture`, each
    choice of parts is sampled by itself, and weighed by its probability and its evidence.
    """
    *earlier, last = window.measurements
    moves = window.transition.alternatives if window.transition else [(1.0, None)]
    choices = itertools.product(window.initial.alternatives, moves, last.alternatives)
    samples, log_masses = [], []
    for (p_initial, initial), (p_move, move), (p_sensor, measurement) in choices:
        with suppress(Breakdown):  # these parts cannot explain the measurement
            part = Window(initial, move, (*earlier, measurement))
            samples.append(sample_window(part, step.particles, step.rng))
            log_masses.append(log(p_initial * p_move * p_sensor) + samples[-1].cloud.log_evidence)
    if not samples:
        raise Breakdown("no particle can explain the measurement")

    pairs = zip(log_masses, samples, strict=True)
    logs = np.concatenate([mass + sample.cloud.normalised_log_weights for mass, sample in pairs])
    cloud = step.space.centred(Cloud(np.hstack([each.cloud.points for each in samples]), logs))
    log_likelihood = float(log_sum_exp(np.array(log_masses))) - window.log_evidence
    nis = last.weigh(predict(before, step.particles, step))[1] if last.has_function else math.nan
    flags = samples[int(np.argmax(log_masses))].flags
    flags |= Flag.SPARSE.when(cloud.psi * cloud.count < constants.TRUSTED_PSI * step.particles)
    can_keep = not window.transition and len(last.alternatives) == 1
    kept = window.kept(log_likelihood, cloud) if can_keep else None
    return Result(cloud, log_likelihood, nis, flags, cloud.psi, Flag.BREAKDOWN not in flags, kept)
