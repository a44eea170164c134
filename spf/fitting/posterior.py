"""Draws from the parameters' posterior, and whether to trust them."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spf.arrays import Array
from spf.errors import FilterWarning, InputError
from spf.filters.base import Filter
from spf.filters.spfx.filter import SPFX
from spf.fitting.chain import MOST_SEEN, Chain
from spf.fitting.evidence import Evidence
from spf.fitting.priors import Priors
from spf.model import Model
from spf.reprs import to_spread
from spf.studies import workers

if TYPE_CHECKING:
    import xarray

LIMITS = {"draws": (8, 10**6), "chains": (1, 1000), "warmup": (20, 10**6)}
PIECE_SECONDS = 2.0
HIGHEST_R_HAT, FEWEST_EFFECTIVE, FAR_TAIL = 1.05, 100, 6.0


def infer(
    build: Callable[..., Model],
    observations: ArrayLike,
    times: ArrayLike | None = None,
    priors: Mapping[str, Any] | None = None,
    filter: Filter | None = None,
    draws: int = 1000,
    chains: int = 2,
    rng: int | np.random.Generator | None = None,
    *,
    warmup: int | None = None,
    executor: str | Mapping[str, Any] = "inline",
    progress: bool = True,
) -> "xarray.Dataset":
    """Posterior draws of the parameters of `build(**parameters)`, each over (chain, draw).

    `observations` (steps, m) and `times` (steps,) are as in `Filter.run`.
    `priors` names them, with a scipy.stats distribution each. Without a `filter`, a cheap one with
    little noise is chosen. `executor` is as in `study`, and changes no bit. Each variable's attrs
    hold its `r_hat`, `ess_bulk` and `ess_tail`. The dataset's `notes` are also warnings.
    """
    scores = Priors(priors)
    _check_counts(draws=draws, chains=chains, warmup=20 if warmup is None else warmup)
    warmup = warmup or max(100 + 50 * len(scores.names), min(draws // 5, MOST_SEEN), draws // 8)
    given = SPFX(particles=32) if filter is None else filter
    made = [
        Chain(
            Evidence(build, scores.names, observations, times, given),
            scores, warmup, warmup + draws, own, may_choose_filter=filter is None,
        )
        for own in np.random.default_rng(rng).spawn(chains)
    ]  # fmt: skip
    with workers(executor, chains * (warmup + draws), progress) as pool:
        made = pool.drive(_advanced, made, lambda chain: (len(chain.scores), chain.length))
    dataset = _dataset(made)
    if progress:
        print(summary(dataset), file=sys.stderr)
    for note in dataset.attrs["notes"].splitlines():
        warnings.warn(note, FilterWarning, stacklevel=2)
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


def _advanced(chain: Chain) -> Chain:
    """For a while, which is longer for a chain that takes longer to send."""
    until = time.monotonic() + max(PIECE_SECONDS, len(chain.scores) / 2000)
    while len(chain.scores) < chain.length and time.monotonic() < until:
        chain.advance(1)
    return chain


def _check_counts(**counts: Any) -> None:
    for name, count in counts.items():
        low, high = LIMITS[name]
        if isinstance(count, bool) or not (
            isinstance(count, Integral) and low <= int(count) <= high
        ):
            raise InputError(
                f"`{name}` must be a whole number from {low} to {high:,}, not {count!r}"
            )


def _dataset(chains: list[Chain]) -> "xarray.Dataset":
    import xarray

    kept, names = slice(chains[0].warmup, None), chains[0].priors.names
    values = np.array([chain.values[kept] for chain in chains]).transpose(2, 0, 1)
    checks = dict(zip(names, map(_diagnostics, values), strict=True))
    farthest = np.abs([np.mean(chain.scores[kept], axis=0) for chain in chains]).max(axis=0)
    notes = [*_doubts(checks, farthest), *next(filter(None, (c.notes for c in chains)), [])]
    return xarray.Dataset(
        {n: (("chain", "draw"), own, checks[n]) for n, own in zip(names, values, strict=True)},
        {"chain": np.arange(len(chains)), "draw": np.arange(values.shape[2])},
        {
            "filter": ", ".join(dict.fromkeys(repr(chain.evidence.filter) for chain in chains)),
            "converged": int(all(each["r_hat"] <= HIGHEST_R_HAT for each in checks.values())),
            "acceptance": float(np.mean([chain.accepted[kept] for chain in chains])),
            "log_likelihood_std": max(chain.noise for chain in chains),
            "notes": "\n".join(notes),
        },
    )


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
