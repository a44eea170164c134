"""Charts: local coordinates in which a rotation is a plain vector.

In the chart centred on the state c, the coordinates z stand for the state

    x = c ⊞ (z − c)

So the chart centred on 0 is that of the rotation vectors themselves. And a density, in the chart
centred on its own mean, has the mean rotation as its `mean` and the body frame's covariance as its
`cov`. That is the form in which users give a prior, and are given a belief.

A filter works in a chart that follows its prediction. This makes an error-state filter of each
(Solà, 2017): the EKF becomes the multiplicative one, with its covariance reset.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import ModelError
from spf.distributions.densities import image_of
from spf.distributions.finite_mixture import Mixture
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Density, Noise
from spf.geometry.space import Space, rotate
from spf.numerics import factorizations, quaternions
from spf.numerics.functions import ModelFunction
from spf.numerics.linalg import product
from spf.tracing.composition import chain, fixed
from spf.tracing.program import Program
from spf.tracing.trace import trace

MAX_ITERATIONS = 30
TOLERANCE = 1e-4  # of a mean, in standard deviations


def change(space: Space, size: int, source: Array | None, target: Array | None) -> Program:
    """The map of `size` coordinates from the chart centred on `source` to that on `target`.

    None is the centre 0. Coordinates past those of the state stay as they are.
    """
    centres = [each[space.rotation_rows] for each in (source, target) if each is not None]
    general = _general_change(space, size, source is not None, target is not None)
    return fixed(general, np.concatenate(centres)) if centres else general


def states_at(space: Space, points: Array, centre: Array) -> Array:
    """The states that these coordinates (n, ...) stand for in the chart with this `centre`."""
    if not space.rotations:
        return points
    columns = np.ascontiguousarray(points).reshape(len(points), -1)
    return change(space, len(points), centre, None)(columns).reshape(points.shape)


def in_chart(space: Space, centre: Array, function: ModelFunction) -> ModelFunction:
    """A function of the state, as one of the coordinates in the chart with this `centre`."""
    if set(space.rotation_rows).isdisjoint(function.reads):
        return function
    return chain(change(space, len(centre), centre, None), function)


def recentred(space: Space, density: Density, centre: Array) -> Density:
    """A density in the chart with this `centre`, brought to the chart centred on its own mean.

    That mean m solves E[x ⊟ m] = 0 (Karcher, 1977), and is found by m ← m ⊞ E[x ⊟ m].
    """
    if not space.rotations:
        return density
    image, target = density, centre
    for _ in range(MAX_ITERATIONS):
        target = states_at(space, image.mean, target)
        image = image_of(density, change(space, len(centre), centre, target))
        if _is_centred(space, image, target):
            break
    return image


def prior_in_chart(space: Space, prior: Noise) -> Noise:
    """The prior in the chart centred on its mean. Each part of a mixture comes in its own."""
    weights, parts = zip(*prior.alternatives, strict=True)
    if not np.ptp([part.mean[space.rotation_rows] for part in parts], axis=0).any():
        return prior
    if not all(type(part) is Gaussian for part in parts):
        raise ModelError("a prior that mixes several rotations must be a Mixture of Gaussians")
    centre = parts[np.argmax(weights)].mean
    for _ in range(MAX_ITERATIONS):
        images = [image_of(part, change(space, part.size, part.mean, centre)) for part in parts]
        prior = Mixture(weights, images)
        if _is_centred(space, prior, centre):
            break
        centre = states_at(space, prior.mean, centre)
    return prior


def _is_centred(space: Space, density: Density, centre: Array) -> bool:
    is_near = is_near_centre(density.mean - centre, density.cov.diagonal())
    return bool(is_near[space.rotation_rows].all())


def is_near_centre(gap: Any, variance: Any) -> Any:
    return gap * gap <= TOLERANCE**2 * variance + 1e-28


def in_body_frames(
    jacobians: Array, domain: Space, points: Array, codomain: Space, values: Array
) -> Array:
    """The Jacobians (N, m, n) of f at the `points` x, as those of δ ↦ f(x ⊞ δ) ⊟ f(x)."""
    if domain.rotations:
        jacobians = product(jacobians, _jacobians_of_steps(domain, points))
    if codomain.rotations:
        jacobians = product(
            factorizations.inverse(_jacobians_of_steps(codomain, values)), jacobians
        )
    return jacobians


def _jacobians_of_steps(space: Space, states: Array) -> Array:
    """The Jacobians (N, n, n) of δ ↦ x ⊞ δ at δ = 0, for each of the `states` x."""
    both = np.concatenate([states, np.zeros_like(states)])
    return addition(space, len(states)).linearize(both)[1][..., len(states) :]


@lru_cache
def addition(space: Space, size: int) -> Program:
    """The map [x; δ] ↦ x ⊞ δ, which leaves angles unwrapped."""

    def add(both: Any) -> Any:
        total = both[:size] + both[size:]
        for triple in map(list, space.rotations):
            total[triple] = rotate(both[triple], both[size:][triple])
        return total

    return trace(add, 2 * size)


@lru_cache
def _general_change(space: Space, size: int, has_source: bool, has_target: bool) -> Program:
    """`change`, with the rotations of the centres that are given as its last inputs."""
    count = len(space.rotations)

    def changed(inputs: Any) -> Any:
        z, centres = inputs[:size].copy(), inputs[size:].reshape(-1, count, 3)
        for k, triple in enumerate(map(list, space.rotations)):
            source = centres[0, k] if has_source else np.zeros(3)
            target = centres[-1, k] if has_target else np.zeros(3)
            turn = quaternions.from_rotation_vector(z[triple] - source)
            if has_source or has_target:
                ends = map(quaternions.from_rotation_vector, (-target, source))
                turn = quaternions.multiply(quaternions.multiply(*ends), turn)
            z[triple] = target + np.stack(quaternions.to_rotation_vector(turn))
        return z

    return trace(changed, size + 3 * count * (has_source + has_target))
