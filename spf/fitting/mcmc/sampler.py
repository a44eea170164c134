"""A whole run of the sampler: the search for modes, the chains, and their draws."""

import hashlib
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from spf.filters.base import Filter
from spf.fitting.journal import Journal
from spf.fitting.likelihood import DEFAULT_FILTER, FilterLikelihood, check_count
from spf.fitting.mcmc.chain import MAX_TRAINING, Chain
from spf.fitting.mcmc.diagnostics import add_diagnostics
from spf.fitting.mcmc.modes import find_modes
from spf.fitting.mcmc.priors import Priors
from spf.fitting.optimisation.multistart import MAX_STARTS
from spf.models.model import Model

if TYPE_CHECKING:
    import xarray


class PosteriorSampler:
    """What `spf.infer` computes, apart from where the chains run and where their draws are kept."""

    def __init__(
        self,
        build: Callable[..., Model],
        data: tuple[Any, Any, Any],
        priors: Mapping[str, Any] | None,
        filter: Filter | None,
        draws: int,
        chains: int,
        warmup: int | None,
        starts: int,
    ) -> None:
        self.priors = Priors(priors)
        names, size = self.priors.names, len(self.priors.names)
        check_count("draws", draws, 8, 10**6)
        check_count("chains", chains, 1, 1000)
        check_count("starts", starts, 1, MAX_STARTS)
        if warmup is None:
            warmup = max(100 + 50 * size, min(draws // 5, MAX_TRAINING), draws // 8)
        check_count("warmup", warmup, 20, 10**6)
        self.draws, self.chain_count, self.warmup, self.starts = draws, chains, warmup, starts
        self.given_filter = filter
        filter = DEFAULT_FILTER if filter is None else filter
        self.likelihood = FilterLikelihood(build, names, data, filter, Journal(size, 0))
        self.start = self._feasible_start()
        self.chains: list[Chain] = []
        self._journals: list[Journal] = []

    def run(
        self,
        seed: int,
        stored: list[np.ndarray],
        run_chains: Callable[[list[Chain]], None],
        checkpoint: Callable[[], None],
    ) -> "xarray.Dataset":
        """Finds the modes, runs the chains from them, and returns the draws with diagnostics.

        `stored` holds the rows of an earlier run's `journals`, if any, and these are replayed.
        `run_chains` must bring the chains in its list to their ends, and may replace them by
        copies. `checkpoint` is called now and then during the search for modes.
        """
        search_rng, *rngs = np.random.default_rng(seed).spawn(self.chain_count + 1)
        journals = [Journal(len(self.start), seed, k) for k in range(self.chain_count + 1)]
        for journal, rows in zip(journals, stored, strict=False):
            journal.replay(rows)
        self._journals = journals

        likelihood = replace(self.likelihood, journal=journals[0])
        may_choose = self.given_filter is None
        modes = find_modes(
            likelihood, self.priors, self.start, self.starts, may_choose, search_rng, checkpoint
        )
        centres = [mode.gaussian.mean for mode in modes.proposal.modes]
        self.chains = [
            Chain(
                replace(likelihood, journal=journals[k + 1]),
                self.priors,
                modes.proposal,
                centres[k % len(centres)],
                modes.noise,
                self.warmup,
                self.warmup + self.draws,
                rng,
            )
            for k, rng in enumerate(rngs)
        ]
        for chain in self.chains:  # all that is stored is checked before anything is added to it
            while chain.likelihood.journal.is_replaying:
                chain.step()
        run_chains(self.chains)
        draws = self.draws_so_far()
        add_diagnostics(draws, self.chains, modes)
        return draws

    @property
    def journals(self) -> list[Journal]:
        """The journal of the search for modes, and then each chain's."""
        if not self.chains:
            return self._journals
        return [self._journals[0], *(chain.likelihood.journal for chain in self.chains)]

    def draws_so_far(self) -> "xarray.Dataset":
        """The draws that all the chains have made, marked as unfinished."""
        import xarray

        names = self.priors.names
        end = min((chain.steps_done for chain in self.chains), default=0)
        shape = len(self.chains), max(end - self.warmup, 0), len(names)
        values = np.reshape([chain.values[self.warmup : end] for chain in self.chains], shape)
        return xarray.Dataset(
            {name: (("chain", "draw"), values[:, :, i]) for i, name in enumerate(names)},
            {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])},
            {"converged": 0, "notes": "The chains have not finished."},
        )

    def fingerprint(self) -> dict[str, str]:
        """What must be the same for a run to resume, apart from the model, which a replay tests."""
        likelihood, names = self.likelihood, self.priors.names
        model = likelihood.model(self.priors.values(self.start))
        observations, times, inputs = model.checked_data(*likelihood.data)
        found = {
            "the table of observations": _digest(np.nan_to_num(observations, nan=np.inf).tolist()),
            "the list of times": _digest(times.tolist()),
            "the list of parameters": ", ".join(names),
            "the filter": re.sub(r" at 0x\w+", "", repr(self.given_filter)),
            "chains": str(self.chain_count),
            "warmup": str(self.warmup),
            "starts": str(self.starts),
        }
        if inputs is not None:
            found["the table of inputs"] = _digest(np.nan_to_num(inputs, nan=np.inf).tolist())
        quantiles = [self.priors.values(np.full(len(names), z)) for z in np.linspace(-4, 4, 9)]
        for i, name in enumerate(names):
            found[f"the prior of {name}"] = _digest([f"{row[i]:.10g}" for row in quantiles])
        return found

    def _feasible_start(self) -> np.ndarray:
        """The normal scores of the first of a hundred ever wider draws at which the model works."""
        draws = np.random.default_rng(0).standard_normal((100, len(self.priors.names)))
        scores = draws * np.geomspace(0.5, 2, 100)[:, None]
        return self.likelihood.first_feasible(scores, self.priors.values)


def _digest(items: list) -> str:
    return "sha256:" + hashlib.sha256(repr(items).encode()).hexdigest()[:16]
