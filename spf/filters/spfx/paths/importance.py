"""The path of local proposals: an exactly weighted sample for each branch of the belief."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from math import isnan, nan
from typing import NamedTuple

import scipy

from spf.base.arrays import squared_norms
from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.filters.spfx import constants
from spf.filters.spfx.bootstrap_sampling import predictive_nis
from spf.filters.spfx.hypotheses import Hypothesis, fit_gaussians, pooled
from spf.filters.spfx.importance.sampling import WindowSample, sample_window
from spf.filters.spfx.memory import memory_if_needed
from spf.filters.spfx.step import StepInputs, StepResult
from spf.filters.spfx.window import Window
from spf.numerics.elementary import log
from spf.numerics.linalg import product


class WindowBranch(NamedTuple):
    """A window to sample, with its probability given the hypothesis that it comes from."""

    window: Window
    probability: float = 1.0
    is_misfit: bool = False  # it starts from a Gaussian that may fit the particles poorly


def is_early_static_update(hypotheses: Sequence[Hypothesis], step: StepInputs) -> bool:
    """Whether this is among the first few measurements of a state that has not moved."""
    measurement = step.measurement
    if step.transition or measurement is None:
        return False
    if len(hypotheses) > 1 or len(measurement.alternatives) > 1:
        return False
    window = hypotheses[0].short_window(None, measurement)
    return window is not None and window.is_affordable and not window.transitions


def importance_step(hypotheses: Sequence[Hypothesis], step: StepInputs) -> StepResult:
    """Sample a new hypothesis for each old one and each part of each noise that is a mixture.

    Its weight is the old one's, times the parts' probabilities, times its own evidence.
    """
    transition, measurement, angles, _, rng = step
    moves = transition.alternatives if transition else [(1.0, None)]
    sensors = measurement.alternatives if measurement else [(1.0, None)]
    max_parents = max(1, constants.MAX_BRANCHES // (len(moves) * len(sensors)))
    if len(hypotheses) > max_parents and not all(each.density for each in hypotheses):
        hypotheses = [Hypothesis.from_particles(pooled(hypotheses, angles))]
    children, nis, tried, scouted = [], nan, 0, False
    for parent, (p_move, move), (p_sensor, sensor) in itertools.product(hypotheses, moves, sensors):
        for branch in branches_of(parent, step._replace(transition=move, measurement=sensor)):
            tried += 1
            branch = branch._replace(probability=branch.probability * p_move * p_sensor)
            with suppress(Breakdown):  # this branch cannot explain the measurement
                sample = sample_window(branch.window, step.particles, rng)
                children.append(_child(parent, branch, sample, step))
                nis, scouted = sample.nis, scouted or sample.scouted
    if not children:
        raise Breakdown("no particle can explain the measurement")
    if measurement is not None and (tried > 1 or isnan(nis)):
        nis = predictive_nis(pooled(hypotheses, angles), transition, measurement, rng)
    return StepResult.of(children, nis, scouted)


def branches_of(parent: Hypothesis, step: StepInputs) -> list[WindowBranch]:
    """The parent's window with this step added, or else new windows from Gaussians fitted to it."""
    events, window = (step.transition, step.measurement), parent.window
    if window:
        extended = window.extended(*events)
        if extended.is_affordable or not window.steps:
            return [WindowBranch(extended)]
    if parent.memory is None or parent.memory.divergence <= constants.FLAGGED_DIVERGENCE:
        return [WindowBranch(Window(parent.cloud.gaussian).extended(*events))]
    parts = fit_gaussians(parent.cloud, step.rng)
    is_misfit = len(parts) > 1 or not parent.is_simulated
    return [WindowBranch(Window(part).extended(*events), p, is_misfit) for p, part in parts]


def _child(
    parent: Hypothesis, branch: WindowBranch, sample: WindowSample, step: StepInputs
) -> Hypothesis:
    window, probability, is_misfit = branch
    cloud, log_weight = sample.cloud, parent.log_weight + log(probability)
    if step.measurement is not None:
        log_weight += cloud.log_evidence - window.log_evidence
        window = replace(window, log_evidence=cloud.log_evidence)
    if parent.is_simulated:  # the particles said little of the fitted Gaussian's tail
        rank = window.initial.rank
        distance = product(squared_norms(sample.u[:rank]), cloud.weights)
        is_misfit |= distance > scipy.special.chdtri(max(rank, 1), constants.TAIL)
    is_sparse = cloud.psi * cloud.count < constants.TRUSTED_PSI * step.particles
    flags = sample.flags | Flag.SHAPE.when(is_misfit) | Flag.SPARSE.when(is_sparse)
    memory = memory_if_needed(window, sample, step.particles)
    return Hypothesis(log_weight, cloud.wrapped(step.angles), memory, flags)
