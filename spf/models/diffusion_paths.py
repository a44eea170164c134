"""A diffusion's move by whole sample paths, for where one Gaussian will not do."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spf.base.arrays import Array, in_blocks
from spf.base.errors import Breakdown
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import independent_normals

# Doubling the step may move a path by this share of the noise's spread. The error of the spread
# itself goes as its square, and is then under 1 %.
from spf.integrators.sde.splitting import Splitting
from spf.models.transition import Transition
from spf.numerics import factorizations
from spf.numerics.functions import Function
from spf.numerics.linalg import product
from spf.numerics.taylor_map import TaylorMap

SPARE_MODES = 8  # of the noise's path, beyond one a state
FAINT_MODES = 0.005  # the share of the noise's effect that may be left out
UNFAITHFUL = 0.03


@dataclass(frozen=True)
class Paths(Transition):
    """`sample` draws whole paths. The equations keep only the modes of a path that matter most."""

    splitting: Splitting
    pilots: Array
    angles: tuple[int, ...]
    is_simulated = True

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        def move(some: Array) -> Array:
            rank, steps = self.splitting.white.rank, range(self.splitting.steps)
            return self.splitting.run(
                some, (independent_normals(rank, some.shape[1], rng) for _ in steps)
            )

        return in_blocks(move, points)

    def bridge(self, points: Array, totals: Array, rng: np.random.Generator) -> Array:
        """As `sample`, but each path's noise sums to what its standard normal `totals` say."""

        def normals() -> Iterator[Array]:
            rest = totals * math.sqrt(self.splitting.steps)
            for left in range(self.splitting.steps, 0, -1):
                drawn = rest / left + math.sqrt(1 - 1 / left) * independent_normals(
                    len(rest), rest.shape[1], rng
                )
                rest = rest - drawn
                yield drawn

        return self.splitting.run(points, normals())

    @cached_property
    def function(self) -> "ModalPath":
        return ModalPath(self.splitting, self._modes[0])

    @cached_property
    def noise(self) -> Gaussian:
        return Gaussian.standard(self._modes[0].shape[-1])

    @property
    def is_faithful(self) -> bool:
        return self._modes[1] <= UNFAITHFUL

    def frozen(self) -> "Paths":
        flow, white = self.splitting.flow.frozen(), self.splitting.white.frozen()
        twin = replace(self, splitting=replace(self.splitting, flow=flow, white=white))
        vars(twin)["_modes"] = self._modes  # they must not be found anew from changed variables
        return twin

    @property
    def is_recorded(self) -> bool:
        return self.splitting.flow.is_recorded and self.splitting.white.is_recorded

    @cached_property
    def _modes(self) -> tuple[Array, float]:
        """The modes (steps, rank, k), and the share of the noise's effect that they leave out.

        They span the gradients of the pilots' end points in the kicks: the active subspace.
        """
        (size, count), splitting = self.pilots.shape, self.splitting
        shape = splitting.steps, splitting.white.rank
        normals = np.random.default_rng(0).standard_normal((*shape, count))
        later, gradients = np.eye(size), []
        for _, by_state, by_kick in reversed(list(splitting.slopes(self.pilots, normals))):
            gradients.append(product(later, by_kick))
            later = product(later, by_state)
        rows = np.concatenate(gradients[::-1], axis=2)
        rows = rows[np.isfinite(rows).all(axis=(1, 2))]
        if not rows.any():
            return np.zeros((*shape, 0)), 0.0
        rows /= np.linalg.norm(rows, axis=2, keepdims=True) + 1e-300
        _, gains, directions = factorizations.svd(rows)
        _, strengths, modes = factorizations.svd(directions[gains > 1e-5])
        left_out = 1 - np.cumsum(strengths**2) / np.sum(strengths**2)
        kept = min(size + SPARE_MODES, 1 + int((left_out <= FAINT_MODES).argmax()))
        return modes[:kept].T.reshape(*shape, kept), float(left_out[kept - 1])


@dataclass(frozen=True)
class ModalPath(Function):
    """The end of the path from x whose kicks are `modes` (steps, rank, k) times v, given [x; v]."""

    splitting: Splitting
    modes: Array

    def __call__(self, points: Array) -> Array:
        states, amounts = np.split(points, [len(points) - self.modes.shape[-1]])
        return self.splitting.run(states, (product(mode, amounts) for mode in self.modes))

    def linearize(self, points: Array) -> tuple[Array, Array]:
        states, amounts = np.split(points, [size := len(points) - self.modes.shape[-1]])
        jacobians = np.eye(size, len(points))
        steps = self.splitting.slopes(states, (product(mode, amounts) for mode in self.modes))
        for mode, (moved, by_state, by_kick) in zip(
            [*self.modes, self.modes[0, :0]], steps, strict=True
        ):
            states, jacobians = moved, product(by_state, jacobians)
            jacobians[..., size:] += product(by_kick, mode)
        return states, jacobians

    def expand(self, around: Array, order: int) -> TaylorMap:
        raise Breakdown("the paths of a diffusion have no Taylor map here")
