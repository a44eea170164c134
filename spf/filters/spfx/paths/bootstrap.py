"""The path of blind draws: a swarm if enough of them count, and else scouts after all."""

from collections.abc import Sequence
from contextlib import suppress
from math import inf, nan

from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.filters.spfx import constants
from spf.filters.spfx.carry import keep
from spf.filters.spfx.hypotheses import Hypothesis, pooled
from spf.filters.spfx.joint_map import suits_a_bank
from spf.filters.spfx.mixture import Bank
from spf.filters.spfx.paths.gaussian_mixture import as_a_swarm, into_a_bank
from spf.filters.spfx.paths.scouting import branches, by_patches
from spf.filters.spfx.simulation import Draws, renews, simulate
from spf.filters.spfx.step import Outcome, Step
from spf.filters.spfx.window import Window


def suits_blind_draws(hypotheses: Sequence[Hypothesis], step: Step) -> bool:
    if (move := step.transition) is None:
        return hypotheses[0].is_simulated
    return move.is_simulated or renews(
        move, pooled(hypotheses, step.angles).gaussian, step.particles
    )


def by_blind_draws(hypotheses: Sequence[Hypothesis], step: Step) -> Outcome:
    move, reading, angles, particles, rng = step
    smooth = hypotheses[0].prior if move and len(hypotheses) == 1 else None
    draws = simulate(smooth or pooled(hypotheses, angles), move, reading, particles, rng)
    if reading is None:
        return Outcome.of([_across_a_gap(hypotheses, _swarm(draws, step), step)], nan)
    if (
        draws.psi < constants.GOOD_PSI
        and move
        and suits_a_bank(move, reading)
        and (outcome := into_a_bank(hypotheses, step))
    ):
        return outcome
    if draws.psi >= constants.FEWEST_PSI or draws.is_discrete:
        return Outcome.of([_swarm(draws, step)], reading.weigh(draws.prediction)[1])
    if move is None:
        return _scouted_at_rest(hypotheses, step)
    if move.has_equations and move.is_faithful and _affords(draws.prediction, step):
        with suppress(Breakdown):
            outcome = by_patches(hypotheses, step)
            if Flag.SPARSE not in outcome.flags or not move.is_simulated:
                return outcome
    moved = Hypothesis.simulated(draws.prediction.wrapped(angles))
    return _scouted_at_rest([moved], step._replace(transition=None))


def in_place_of_a_bank(bank: Bank, step: Step) -> Outcome | None:
    """Where the model bends much and the process noise is wide, points are the cheaper."""
    move, reading, _, particles, rng = step
    if not (bank.was_bent and move and reading and renews(move, bank.gaussian, particles)):
        return None
    draws = simulate(as_a_swarm(bank, step)[0].cloud, move, reading, particles, rng)
    if draws.psi < constants.GOOD_PSI:
        return None
    return Outcome.of([_swarm(draws, step)], reading.weigh(draws.prediction)[1])


def _scouted_at_rest(hypotheses: Sequence[Hypothesis], step: Step) -> Outcome:
    is_banked = suits_a_bank(None, step.measurement) and not _affords(hypotheses[0].cloud, step)
    return (into_a_bank(hypotheses, step) if is_banked else None) or by_patches(hypotheses, step)


def _affords(cloud: Cloud, step: Step) -> bool:
    return Window(cloud.gaussian).extended(step.transition, step.measurement).is_affordable


def _swarm(draws: Draws, step: Step) -> Hypothesis:
    posterior = draws.prediction.reweighted(draws.log_likelihoods).wrapped(step.angles)
    flags = Flag.SPARSE.when(draws.psi < constants.TRUSTED_PSI)
    return Hypothesis.simulated(posterior)._replace(log_weight=posterior.log_evidence, flags=flags)


def _across_a_gap(parents: Sequence[Hypothesis], child: Hypothesis, step: Step) -> Hypothesis:
    """Keep a window if there is one, for scouts from a sharp measurement after the gap."""
    move = step.transition
    if move and len(parents) == 1 and move.has_equations and move.is_faithful:
        (window, _, is_misshapen), *others = branches(parents[0], step)
        if not (others or is_misshapen):
            return child._replace(memory=keep(window, window.prior, inf))
    return child
