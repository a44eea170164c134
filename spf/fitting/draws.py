"""The chains' draws as a dataset, and whether to trust them."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from spf.base.arrays import Array
from spf.base.reprs import to_spread
from spf.fitting.chain import Chain
from spf.fitting.modes import Modes

if TYPE_CHECKING:
    import xarray

HIGHEST_R_HAT, FEWEST_EFFECTIVE, FAR_TAIL = 1.05, 100, 6.0
MAJOR, FEWEST_ENTRIES = 0.05, 3  # each chain must enter a mode of such a mass so many times
MINOR = 0.005  # the least share of the draws for which a mode is named


def so_far(names: Sequence[str], chains: Sequence[Chain]) -> "xarray.Dataset":
    """The draws that all the chains have made, marked as unfinished."""
    import xarray

    end = min((len(chain.values) for chain in chains), default=0)
    rows = [chain.values[chain.warmup : end] for chain in chains]
    shape = len(rows), max(map(len, rows), default=0), len(names)
    values = np.array(rows, float).reshape(shape).transpose(2, 0, 1)
    return xarray.Dataset(
        {name: (("chain", "draw"), own) for name, own in zip(names, values, strict=True)},
        {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])},
        {"converged": 0, "notes": "The chains have not finished."},
    )


def finished(chains: list[Chain], modes: Modes) -> "xarray.Dataset":
    """The draws with their diagnostics."""
    kept, names = slice(chains[0].warmup, None), chains[0].priors.names
    dataset, scores = so_far(names, chains), np.array([chain.scores[kept] for chain in chains])
    checks = {name: _diagnostics(dataset[name].values) for name in names}
    for name, found in checks.items():
        dataset[name].attrs = found
    visits = np.array([modes.proposal.nearest(own.T) for own in scores])
    unweighed = [*_unweighed(modes, visits)]
    notes = [
        *unweighed,
        *_doubts(checks, abs(scores.mean(axis=1)).max(axis=0)),
        *_several_modes(dataset, visits),
        *modes.notes,
    ]
    is_mixed = all(each["r_hat"] <= HIGHEST_R_HAT for each in checks.values())
    dataset.attrs = {
        "filter": repr(modes.filter),
        "converged": int(is_mixed and not unweighed),
        "acceptance": float(np.mean([chain.accepted[kept] for chain in chains])),
        "log_likelihood_std": modes.noise,
        "notes": "\n".join(notes),
    }
    return dataset


def summary(dataset: "xarray.Dataset") -> str:
    """A line for each parameter."""
    lines, width = [], max(len(str(name)) for name in dataset)
    for name, draws in dataset.items():
        mean, std = float(draws.mean()), float(draws.std())
        numbers = mean, std, *np.quantile(draws, [0.025, 0.975])
        lines.append(
            "{:<{}} = {} ± {}, 95 % from {} to {}".format(
                str(name), width, *(to_spread(float(number), std, mean) for number in numbers)
            )
            + f"; R-hat {draws.attrs['r_hat']:.3f}, {draws.attrs['ess_bulk']:,.0f} effective draws"
        )
    return "\n".join(lines)


def _diagnostics(draws: Array) -> dict[str, float]:
    """Rank-normalised and split, after Vehtari and others (2021). One chain is cut in two."""
    from arviz_stats.base import array_stats

    if np.ptp(draws, axis=1).min() == 0:  # a chain never moved
        return {"r_hat": math.inf, "ess_bulk": 1.0, "ess_tail": 1.0}
    halves = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
    with warnings.catch_warnings(action="ignore"):
        return {
            "r_hat": float(array_stats.rhat(halves)),
            "ess_bulk": float(array_stats.ess(draws)),
            "ess_tail": float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95))),
        }


def _doubts(checks: dict[str, dict[str, float]], farthest: Array) -> Iterator[str]:
    for (name, found), score in zip(checks.items(), farthest, strict=True):
        if not found["r_hat"] <= HIGHEST_R_HAT:
            yield (
                f"The chains have not converged: the R-hat of {name} is {found['r_hat']:.2f}. "
                "There may be several modes, or too few draws."
            )
        elif found["ess_bulk"] < FEWEST_EFFECTIVE:
            yield f"{name} has only {found['ess_bulk']:.0f} effective draws: ask for more `draws`."
        if score > FAR_TAIL:
            yield f"{name} lies {score:.0f}σ out in its prior's tail: the data are against it."


def _unweighed(modes: Modes, visits: Array) -> Iterator[str]:
    """Why the modes' shares cannot be trusted. `visits` (chains, draws) holds each draw's mode."""
    masses = modes.proposal.masses
    entries = [
        (np.diff(visits == k) & (visits[:, 1:] == k)).sum(axis=1) for k in range(len(masses))
    ]
    is_major = (masses > MAJOR) | (
        np.bincount(visits.ravel(), minlength=len(masses)) > MAJOR * visits.size
    )
    if is_major.sum() > 1 and np.min(np.array(entries)[is_major]) < FEWEST_ENTRIES:
        yield (
            f"The chains have not converged: they seldom moved between the {len(masses)} modes, "
            "so the share of each is unknown. Ask for more `draws`."
        )
    if not modes.is_complete:
        yield (
            f"The chains have not converged: the posterior has more modes than the {len(masses)} "
            "that they cover. Choose priors that rule some out."
        )


def _several_modes(dataset: "xarray.Dataset", visits: Array) -> Iterator[str]:
    shares = np.bincount(visits.ravel()) / visits.size
    if len(named := np.flatnonzero(shares > MINOR)) > 1:
        places = [
            f"{100 * shares[k]:.0f} % near "
            + ", ".join(f"{n} = {np.median(v.values[visits == k]):.4g}" for n, v in dataset.items())
            for k in named
        ]
        yield f"There are {len(named)} modes, so a mean may mislead: {'; '.join(places)}."
