"""Turns what a user gives as a prior or a noise into a `Noise`, or refuses it."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy

from spf.base.errors import ModelError
from spf.base.labels import by_name, labels_of, order_of
from spf.distributions.blocks import Blocks
from spf.distributions.discrete import DiscreteNoise
from spf.distributions.finite_mixture import Mixture
from spf.distributions.gaussian import Gaussian
from spf.distributions.independent import Independent
from spf.distributions.multivariate_t import MultivariateT
from spf.distributions.protocols import Noise, NoiseLike
from spf.distributions.univariate import (
    RandomVariable,
    Univariate,
    UnivariateMixture,
    with_fast_quantiles,
)


def as_noise(given: NoiseLike, what: str) -> Noise:
    """Convert a prior or a noise, and keep any labels. `what` names it in an error's message."""
    if isinstance(given, Gaussian | Independent | MultivariateT | Mixture | Blocks | DiscreteNoise):
        return given
    if labels := _labels(given):
        noise = _converted(_by_labels(given, labels, what), what)
        noise.labels = labels
        return noise
    return _converted(given, what)


def in_order(noise: Noise, names: Sequence[str], what: str) -> Noise:
    """The noise with its components in the order of `names`, if it has labels."""
    if not noise.labels or noise.labels == tuple(names) or noise.size != len(names):
        return noise
    order = order_of(noise.labels, names, what)
    if order is None or order == sorted(order):
        return noise
    if any(isinstance(part, Blocks) for _, part in noise.alternatives):
        raise ModelError(
            f"{what} has the labels {list(noise.labels)}: list its parts in the order {list(names)}"
        )
    return noise.marginal(order)


def _labels(given: Any) -> tuple[str, ...]:
    """The labels of a dict or a Series, of a list's items, or of a distribution's parameters."""
    if isinstance(given, list | tuple) and not hasattr(given, "_fields"):
        own = [getattr(item, "labels", ()) for item in given]
        return sum(own, ()) if all(own) else ()
    if hasattr(given, "kwds"):
        return next(filter(None, map(labels_of, [*given.args, *given.kwds.values()])), ())
    return labels_of(given)


def _by_labels(given: Any, labels: tuple[str, ...], what: str) -> Any:
    """The same input with its labels dropped, and its components in their order."""
    if hasattr(given, "kwds"):
        keywords = {key: by_name(value, labels, what) for key, value in given.kwds.items()}
        return given.dist(*(by_name(value, labels, what) for value in given.args), **keywords)
    return given if isinstance(given, list | tuple) else [given[label] for label in labels]


def _converted(given: Any, what: str) -> Noise:
    if type(given).__name__ == "multivariate_normal_frozen":
        return Gaussian(given.mean, given.cov)
    if type(given).__name__ == "multivariate_t_frozen":
        return MultivariateT(Gaussian(given.loc, given.shape), given.df)
    if _is_discrete(given):
        counts = [DiscreteNoise(part) for part in _components(given, what)]
        return counts[0] if len(counts) == 1 else Blocks(counts)
    listed = isinstance(given, list | tuple)
    if listed and any(map(_is_block, given)):
        return Blocks([as_noise(item, what) for item in given])
    parts = [part for item in (given if listed else [given]) for part in _scalars(item, what)]
    if not parts:
        raise ModelError(f"{what} is empty")
    if isinstance(given, scipy.stats.Normal):
        return Gaussian(given.mean(), given.variance())
    return Independent(parts, any_size=not listed and len(parts) == 1)


def is_function(given: Any) -> bool:
    """Whether it gives a noise for each time. An unfrozen distribution is callable too."""
    return callable(given) and not hasattr(given, "rvs")


def sized(noise: Noise, size: int, what: str) -> Noise:
    """The noise with `size` components. One given by plain numbers is repeated to fit."""
    if noise.size == size:
        return noise
    noise = noise.repeated(size)
    if noise.size != size:
        raise ModelError(f"{what} has {noise.size} components, but must have {size}")
    return noise


def _is_block(item: Any) -> bool:
    """Whether an item of a list is a vector, is discrete or has no density."""
    if isinstance(item, Gaussian | Mixture):
        return item.size > 1 or not item.has_density
    return _is_discrete(item) or type(item).__name__.startswith("multivariate_")


def _is_discrete(item: Any) -> bool:
    return hasattr(getattr(item, "dist", None), "pmf")


def _scalars(item: Any, what: str) -> list[Univariate]:
    """Split an item of a list into one distribution for each component."""
    if isinstance(item, Gaussian) and item.size == item.rank == 1:
        return [scipy.stats.norm(item.mean[0], item.std[0])]
    if isinstance(item, Independent):
        return list(item.parts)
    if isinstance(item, Mixture) and item.size == 1:
        weights, parts = zip(*item.alternatives, strict=True)
        return [UnivariateMixture(np.array(weights), [_scalars(part, what)[0] for part in parts])]
    if isinstance(item, scipy.stats.Mixture):
        return _scalars(Mixture(item.weights, item.components), what)
    if isinstance(item, scipy.stats.rv_continuous) and not item.numargs:  # such as a histogram
        item = item()
    is_random_variable = any(
        kind.__name__ == "ContinuousDistribution" for kind in type(item).__mro__
    )
    if not (is_random_variable or hasattr(getattr(item, "dist", None), "pdf")):
        raise ModelError(
            f"{what} must be spf.Gaussian(cov=...), an spf.Mixture, a scipy.stats "
            "distribution of one variable such as scipy.stats.t(3), a list of those, or a "
            f"multivariate_normal or multivariate_t; got {item!r}. A discrete one must be of the "
            "frozen kind, and as a measurement needs an spf.Likelihood."
        )
    if not is_random_variable:
        return [with_fast_quantiles(part) for part in _components(item, what)]
    _check_parameters(item, what)
    shape = np.shape(item.support()[0])
    return [RandomVariable(item, i) for i in range(shape[0])] if shape else [RandomVariable(item)]


def _components(frozen: Any, what: str) -> list[Any]:
    """A frozen distribution for each value of parameters that are arrays."""
    _check_parameters(frozen, what)
    parameters = np.broadcast(0, *frozen.args, *frozen.kwds.values())  # the 0 allows for none
    if parameters.ndim == 0:
        return [frozen]
    count = len(frozen.args)
    return [
        frozen.dist(*values[:count], **dict(zip(frozen.kwds, values[count:], strict=True)))
        for _, *values in parameters
    ]


def _check_parameters(item: Any, what: str) -> None:
    if np.isnan(item.support()).any():
        raise ModelError(f"{what} has parameters that scipy.stats does not allow")


@cache
def no_noise(size: int) -> Gaussian:
    """The Gaussian of rank 0 that is always zero."""
    return Gaussian.from_factor(np.zeros(size), np.zeros((size, 0)))
