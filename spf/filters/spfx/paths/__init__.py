"""SPF-X's outline: which path a step takes. docs/spfx.md says why each one's weights are right."""

from collections.abc import Sequence

from spf.filters.spfx.hypotheses import Hypothesis
from spf.filters.spfx.joint_map import suits_a_bank
from spf.filters.spfx.mixture import Bank
from spf.filters.spfx.paths.bootstrap import by_blind_draws, in_place_of_a_bank, suits_blind_draws
from spf.filters.spfx.paths.gaussian_mixture import as_a_swarm, by_a_bank, into_a_bank
from spf.filters.spfx.paths.laplace import by_laplace
from spf.filters.spfx.paths.scouting import by_patches, is_at_rest
from spf.filters.spfx.step import Held, Outcome, Step


def advance(held: Held, step: Step) -> Outcome:
    if not suits_a_bank(step.transition, step.measurement):
        return _by_sampling(as_a_swarm(held, step) if isinstance(held, Bank) else held, step)
    if isinstance(held, Bank):
        return in_place_of_a_bank(held, step) or by_a_bank(held, step)
    if held[0].is_simulated and suits_blind_draws(held, step):
        return by_blind_draws(held, step)
    if is_at_rest(held, step):
        return by_patches(held, step)
    return by_laplace(held, step) or into_a_bank(held, step) or _by_sampling(held, step)


def _by_sampling(held: Sequence[Hypothesis], step: Step) -> Outcome:
    return (by_blind_draws if suits_blind_draws(held, step) else by_patches)(held, step)
