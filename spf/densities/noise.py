"""What a user may give as a prior or a noise."""

from typing import Any

import numpy as np
import scipy

from spf.densities.gaussian import Gaussian
from spf.densities.independent import Independent
from spf.densities.joint_t import JointT
from spf.errors import ModelError
from spf.protocols import Noise


def as_noise(given: Any, what: str) -> Noise:
    """What a user gave as a prior or a noise."""
    if isinstance(given, Gaussian | Independent | JointT):
        return given
    if type(given).__name__ == "multivariate_normal_frozen":
        return Gaussian(given.mean, given.cov)
    if type(given).__name__ == "multivariate_t_frozen":
        return JointT(Gaussian(given.loc, given.shape), given.df)
    listed = isinstance(given, list | tuple)
    parts = [part for item in (given if listed else [given]) for part in _parts(item, what)]
    if not parts or np.isnan([part.support() for part in parts]).any():
        raise ModelError(f"{what} is empty, or has parameters that scipy.stats does not allow")
    return Independent(parts, any_size=not listed and len(parts) == 1)


def sized(noise: Noise, size: int, what: str) -> Noise:
    noise = noise.repeated(size)
    if noise.size != size:
        raise ModelError(f"{what} has {noise.size} components, but must have {size}")
    return noise


def _parts(item: Any, what: str) -> list[Any]:
    """One scalar distribution a component."""
    if isinstance(item, Gaussian) and item.size == item.rank == 1:
        return [scipy.stats.norm(item.mean[0], item.std[0])]
    if not (hasattr(item, "dist") and hasattr(item.dist, "pdf")):
        raise ModelError(
            f"{what} must be spf.Gaussian(cov=...), a frozen continuous scipy.stats distribution "
            f"of one variable such as scipy.stats.t(3), a list of those, or a "
            f"multivariate_normal or multivariate_t; got {item!r}"
        )
    parameters = np.broadcast(0, *item.args, *item.kwds.values())
    if parameters.ndim == 0:
        return [item]
    split = 1 + len(item.args)
    return [
        item.dist(*p[1:split], **dict(zip(item.kwds, p[split:], strict=True))) for p in parameters
    ]
