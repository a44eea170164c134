"""Draws from the parameters' posterior."""

import hashlib
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array
from spf.base.errors import FilterWarning
from spf.filters.base import Filter
from spf.filters.spfx.filter import SPFX
from spf.fitting.chain import MOST_SEEN, Chain
from spf.fitting.draws import finished, so_far, summary
from spf.fitting.journal import Journal
from spf.fitting.likelihood import Evidence, check_count
from spf.fitting.modes import find_modes
from spf.fitting.multistart import MOST_STARTS, STARTS
from spf.fitting.priors import Priors
from spf.models.model import Model
from spf.studies import draws_file, workers

if TYPE_CHECKING:
    import xarray

PIECE_SECONDS = 2.0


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
    starts: int = STARTS,
    executor: str | Mapping[str, Any] = "inline",
    save: str | os.PathLike | None = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Posterior draws of the parameters of `build(**parameters)`, each over (chain, draw).

    `observations` (steps, m) and `times` (steps,) are as in `Filter.run`.
    `priors` names them, with a scipy.stats distribution each. Without a `filter`, a cheap one with
    little noise is chosen. The search for modes climbs from `starts` points for each that it finds.
    `executor` is as in `study`, and changes no bit. With `save`, the draws are kept in that NetCDF
    file as they are made, and the same call resumes from it. Each variable's attrs hold its
    `r_hat`, `ess_bulk` and `ess_tail`. The dataset's `notes` are also warnings.
    """
    scores = Priors(priors)
    names, size = scores.names, len(scores.names)
    check_count("draws", draws, 8, 10**6)
    check_count("chains", chains, 1, 1000)
    check_count("starts", starts, 1, MOST_STARTS)
    if warmup is None:
        warmup = max(100 + 50 * size, min(draws // 5, MOST_SEEN), draws // 8)
    check_count("warmup", warmup, 20, 10**6)
    given = SPFX(particles=32) if filter is None else filter
    probe = Evidence(build, names, observations, times, given, Journal(size, 0))
    start, data = _start(probe, scores)
    counts = {"chains": chains, "warmup": warmup, "starts": starts}
    problem = _problem(data, scores, filter) | {key: str(n) for key, n in counts.items()}
    made: list[Chain] = []
    journals: list[Journal] = []  # the search's, and then the chains'

    def progress_so_far() -> tuple[list[Journal], "xarray.Dataset"]:
        own = [chain.evidence.journal for chain in made]
        return [journals[0], *(own or journals[1:])], so_far(names, made)

    with draws_file(save, problem, draws, rng, progress_so_far) as file:
        journals += [Journal(size, file.seed, k) for k in range(chains + 1)]
        file.replay(journals)
        searching, *own = np.random.default_rng(file.seed).spawn(chains + 1)
        with workers(executor, chains * (warmup + draws), progress) as pool:
            evidence = replace(probe, journal=journals[0])
            modes = find_modes(
                evidence, scores, start, starts, filter is None, searching, file.keep
            )
            places = [each.shape.mean for each in modes.proposal.sketches]
            made += [
                Chain(
                    replace(evidence, journal=journals[k + 1]), scores, modes.proposal,
                    places[k % len(places)], modes.noise, warmup, warmup + draws, own[k],
                )
                for k in range(chains)
            ]  # fmt: skip
            for chain in made:  # all that is stored is checked before anything is added to it
                while chain.evidence.journal.is_replaying:
                    chain.advance()
            pool.drive(_advanced, made, lambda chain: (len(chain.scores), chain.length), file.keep)
        file.save(dataset := finished(made, modes))
    if progress:
        print(summary(dataset), file=sys.stderr)
    for note in dataset.attrs["notes"].splitlines():
        warnings.warn(note, FilterWarning, stacklevel=2)
    return dataset


def _start(evidence: Evidence, priors: Priors) -> tuple[Array, tuple[Array, Array]]:
    """Normal scores at which the model works, and the data as that model reads them."""
    rng = np.random.default_rng(0)
    tried = [
        rng.standard_normal(len(priors.names)) * spread for spread in np.geomspace(0.5, 2, 100)
    ]
    position, values = evidence.first_working(map(priors.values, tried))
    return tried[position], evidence.model(values).checked_data(
        evidence.observations, evidence.times
    )


def _problem(data: tuple[Array, Array], priors: Priors, filter: Filter | None) -> dict[str, str]:
    """What must be the same for draws to be resumed, apart from the model, which a replay tests."""
    observations, times = data
    ladder = np.linspace(-4, 4, 9)[:, None] + np.zeros(len(priors.names))
    quantiles = np.array([priors.values(scores) for scores in ladder]).T
    return {
        "the table of observations": _digest(np.nan_to_num(observations, nan=np.inf).tolist()),
        "the list of times": _digest(times.tolist()),
        "the list of parameters": ", ".join(priors.names),
        "the filter": re.sub(r" at 0x\w+", "", repr(filter)),
    } | {
        f"the prior of {name}": _digest([f"{each:.10g}" for each in own])
        for name, own in zip(priors.names, quantiles, strict=True)
    }


def _digest(items: list) -> str:
    return "sha256:" + hashlib.sha256(repr(items).encode()).hexdigest()[:16]


def _advanced(chain: Chain) -> Chain:
    """For a while, which is longer for a chain that takes longer to send."""
    until = time.monotonic() + max(PIECE_SECONDS, len(chain.scores) / 2000)
    while len(chain.scores) < chain.length and time.monotonic() < until:
        chain.advance()
    return chain
