"""Whether the chains' draws can be trusted."""

import math
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from spf.base.arrays import Array
from spf.base.reprs import format_estimate
from spf.fitting.mcmc.chain import Chain
from spf.fitting.mcmc.modes import PosteriorModes

if TYPE_CHECKING:
    import xarray

MAX_R_HAT, MIN_EFFECTIVE_DRAWS = 1.05, 100
FAR_TAIL = 6.0  # a normal score at which the data contradict the prior
MAJOR_MASS, MIN_ENTRIES = 0.05, 3  # each chain must enter a mode of such a mass so many times
NOTED_MASS = 0.005  # the least share of the draws for which a mode is named


def add_diagnostics(draws: "xarray.Dataset", chains: list[Chain], modes: PosteriorModes) -> None:
    """Sets the attributes of the finished chains' draws, and of each of their variables."""
    for variable in draws.values():
        variable.attrs = _convergence_statistics(variable.values)
    kept = slice(chains[0].warmup, None)
    scores = np.array([chain.scores[kept] for chain in chains])
    visits = np.array([modes.proposal.classify(own.T) for own in scores])
    poor_mixing = list(_notes_on_mixing_between_modes(modes, visits))
    notes = [
        *poor_mixing,
        *_notes_on_parameters(draws, abs(scores.mean(axis=1)).max(axis=0)),
        *_notes_on_multimodality(draws, visits),
        *modes.notes,
    ]
    chains_agree = all(variable.attrs["r_hat"] <= MAX_R_HAT for variable in draws.values())
    draws.attrs = {
        "filter": repr(chains[0].likelihood.filter),
        "converged": int(chains_agree and not poor_mixing),
        "acceptance": float(np.mean([chain.accepted[kept] for chain in chains])),
        "log_likelihood_std": modes.noise,
        "notes": "\n".join(notes),
    }


def summary(draws: "xarray.Dataset") -> str:
    """A line for each parameter, with its mean, its 95 % interval and its diagnostics."""
    lines, width = [], max(len(str(name)) for name in draws)
    for name, variable in draws.items():
        numbers = variable.mean(), variable.std(), *np.quantile(variable, [0.025, 0.975])
        lines.append(
            f"{name:<{width}} = {format_estimate(*map(float, numbers))}; "
            f"R-hat {variable.r_hat:.3f}, {variable.ess_bulk:,.0f} effective draws"
        )
    return "\n".join(lines)


def _convergence_statistics(draws: Array) -> dict[str, float]:
    """ArviZ's rank-normalised split R̂ and effective sample sizes (Vehtari and others, 2021).

    R̂² is the variance of all the draws over that within a chain, and tends to 1 as the chains
    agree. A single chain is cut in two for it.
    """
    from arviz_stats.base import array_stats

    if np.ptp(draws, axis=1).min() == 0:  # a chain never moved
        return {"r_hat": math.inf, "ess_bulk": 1.0, "ess_tail": 1.0}
    several = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
    with warnings.catch_warnings(action="ignore"):
        return {
            "r_hat": float(array_stats.rhat(several)),
            "ess_bulk": float(array_stats.ess(draws)),
            "ess_tail": float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95))),
        }


def _notes_on_parameters(draws: "xarray.Dataset", mean_scores: Array) -> Iterator[str]:
    for (name, variable), score in zip(draws.items(), mean_scores, strict=True):
        if not variable.r_hat <= MAX_R_HAT:
            yield (
                f"The chains have not converged: the R-hat of {name} is {variable.r_hat:.2f}. "
                "There may be several modes, or too few draws."
            )
        elif variable.ess_bulk < MIN_EFFECTIVE_DRAWS:
            yield f"{name} has only {variable.ess_bulk:.0f} effective draws: ask for more `draws`."
        if score > FAR_TAIL:
            yield f"{name} lies {score:.0f}σ out in its prior's tail: the data are against it."


def _notes_on_mixing_between_modes(modes: PosteriorModes, visits: Array) -> Iterator[str]:
    """Why the modes' shares cannot be trusted. `visits` (chains, draws) holds each draw's mode."""
    masses = modes.proposal.masses
    counts = np.bincount(visits.ravel(), minlength=len(masses))
    major = np.flatnonzero((masses > MAJOR_MASS) | (counts > MAJOR_MASS * visits.size))
    entries = [((visits[:, :-1] != k) & (visits[:, 1:] == k)).sum(axis=1) for k in major]
    if len(major) > 1 and np.min(entries) < MIN_ENTRIES:
        yield (
            f"The chains have not converged: they seldom moved between the {len(masses)} modes, "
            "so the share of each is unknown. Ask for more `draws`."
        )
    if not modes.is_complete:
        yield (
            f"The chains have not converged: the posterior has more modes than the {len(masses)} "
            "that they cover. Choose priors that rule some out."
        )


def _notes_on_multimodality(draws: "xarray.Dataset", visits: Array) -> Iterator[str]:
    shares, places = np.bincount(visits.ravel()) / visits.size, []
    for k in np.flatnonzero(shares > NOTED_MASS):
        medians = [f"{name} = {np.median(v.values[visits == k]):.4g}" for name, v in draws.items()]
        places.append(f"{100 * shares[k]:.0f} % near {', '.join(medians)}")
    if len(places) > 1:
        yield f"There are {len(places)} modes, so a mean may mislead: {'; '.join(places)}."
