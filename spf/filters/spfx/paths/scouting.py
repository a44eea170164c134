"""The path of patches: an exactly weighted sample of a window, for each branch of the belief."""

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
from spf.filters.spfx.carry import predictive_nis, remember
from spf.filters.spfx.hypotheses import Hypothesis, gaussian_parts, pooled
from spf.filters.spfx.sampling import Sample, sample_window
from spf.filters.spfx.step import Outcome, Step
from spf.filters.spfx.window import Window
from spf.numerics.elementary import log
from spf.numerics.linalg import product


class Branch(NamedTuple):
    window: Window
    share: float = 1.0
    is_misshapen: bool = False  # it stands on a doubtful approximation


def is_at_rest(hypotheses: Sequence[Hypothesis], step: Step) -> bool:
    """Whether this is among the first few measurements of one state."""
    reading = step.measurement
    if step.transition or reading is None or len(hypotheses) * len(reading.alternatives) > 1:
        return False
    window = hypotheses[0].short_window(None, reading)
    return window is not None and window.is_affordable and not window.transitions


def by_patches(hypotheses: Sequence[Hypothesis], step: Step) -> Outcome:
    """A child for each hypothesis and each part of each noise."""
    transition, measurement, angles, _, rng = step
    moves = transition.alternatives if transition else [(1.0, None)]
    readings = measurement.alternatives if measurement else [(1.0, None)]
    most = max(1, constants.MOST_BRANCHES // (len(moves) * len(readings)))
    if len(hypotheses) > most and not all(each.prior for each in hypotheses):
        hypotheses = [Hypothesis.simulated(pooled(hypotheses, angles))]
    children, nis, tried, scouted = [], nan, 0, False
    for parent, (move_share, move), (share, reading) in itertools.product(
        hypotheses, moves, readings
    ):
        for branch in branches(parent, step._replace(transition=move, measurement=reading)):
            tried += 1
            with suppress(Breakdown):  # this branch cannot explain the measurement
                weighed = branch._replace(share=branch.share * move_share * share)
                child, sample = _child(parent, weighed, step)
                nis, scouted = sample.nis, scouted or sample.scouted
                children.append(child)
    if not children:
        raise Breakdown("no particle can explain the measurement")
    if measurement is not None and (tried > 1 or isnan(nis)):
        nis = predictive_nis(pooled(hypotheses, angles), transition, measurement, rng)
    return Outcome.of(children, nis, scouted)


def branches(parent: Hypothesis, step: Step) -> list[Branch]:
    """The parent's own window if that can go on, or else those of Gaussians fitted to it."""
    leg, memory = step[:2], parent.memory
    if window := parent.window:
        extended = window.extended(*leg)
        if extended.is_affordable or not window.legs:
            return [Branch(extended)]
    if memory is None or memory.divergence <= constants.FLAGGED_DIVERGENCE:
        return [Branch(Window(parent.cloud.gaussian).extended(*leg))]
    parts = gaussian_parts(parent.cloud, step.rng)
    is_misshapen = len(parts) > 1 or not parent.is_simulated
    return [Branch(Window(part).extended(*leg), share, is_misshapen) for share, part in parts]


def _child(parent: Hypothesis, branch: Branch, step: Step) -> tuple[Hypothesis, Sample]:
    window, share, is_misshapen = branch
    sample = sample_window(window, step.particles, step.rng)
    cloud, log_weight = sample.cloud, parent.log_weight + log(share)
    if step.measurement is not None:
        log_weight += cloud.log_evidence - window.log_evidence
        window = replace(window, log_evidence=cloud.log_evidence)
    if parent.is_simulated:  # draws say little of their own tail
        rank = window.origin.rank
        distance = product(squared_norms(sample.u[:rank]), cloud.weights)
        is_misshapen |= distance > scipy.special.chdtri(max(rank, 1), constants.TAIL)
    is_sparse = cloud.psi * cloud.count < constants.TRUSTED_PSI * step.particles
    flags = sample.flags | Flag.SHAPE.when(is_misshapen) | Flag.SPARSE.when(is_sparse)
    memory = remember(window, sample, step.particles)
    return Hypothesis(log_weight, cloud.wrapped(step.angles), memory, flags), sample
