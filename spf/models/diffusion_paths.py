"""The transition of a diffusion that is too nonlinear for one Gaussian noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spf.base.arrays import Array, in_blocks
from spf.base.errors import Breakdown
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import independent_normals
from spf.geometry.space import Space
from spf.integrators.sde.splitting import Splitting
from spf.models.transition import Transition
from spf.numerics import factorizations
from spf.numerics.functions import Function
from spf.numerics.linalg import product
from spf.numerics.taylor_map import TaylorMap

EXTRA_MODES = 8  # the most that are kept, beyond one for each state
TRUNCATION = 0.005  # modes are kept until only this share of the noise's effect is left out
MAX_TRUNCATION = 0.03  # past this share, the equations do not describe the diffusion


@dataclass(frozen=True)
class DiffusionPaths(Transition):
    """A diffusion's transition by whole sample paths, which `splitting` integrates.

    `sample` draws every noise increment of a path. For the filters that need an equation, the
    increments ΔW are confined to the few modes that move the end of the path most:

        x′ = f([x; v])        ΔW = modes × v        v ~ N(0, I)
    """

    splitting: Splitting
    test_points: Array
    space: Space
    is_simulated = True

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        def move(states: Array) -> Array:
            rank, steps = self.splitting.white.rank, range(self.splitting.steps)
            increments = (independent_normals(rank, states.shape[1], rng) for _ in steps)
            return self.splitting.run(states, increments)

        return in_blocks(move, points)

    def bridge(self, points: Array, totals: Array, rng: np.random.Generator) -> Array:
        """Like `sample`, but with each path's noise a Brownian bridge to a given end.

        `totals` (rank, N) are the sums of the increments, scaled to be standard normal.
        """

        def normals() -> Iterator[Array]:
            rest = totals * math.sqrt(self.splitting.steps)
            for left in range(self.splitting.steps, 0, -1):
                fresh = independent_normals(len(rest), rest.shape[1], rng)
                drawn = rest / left + math.sqrt(1 - 1 / left) * fresh
                rest = rest - drawn
                yield drawn

        return self.splitting.run(points, normals())

    @cached_property
    def function(self) -> "PathFromModes":
        return PathFromModes(self.splitting, self._modes[0])

    @cached_property
    def noise(self) -> Gaussian:
        return Gaussian.standard(self._modes[0].shape[-1])

    @property
    def is_accurate(self) -> bool:
        return self._modes[1] <= MAX_TRUNCATION

    def frozen(self) -> "DiffusionPaths":
        flow, white = self.splitting.flow.frozen(), self.splitting.white.frozen()
        copy = replace(self, splitting=replace(self.splitting, flow=flow, white=white))
        vars(copy)["_modes"] = self._modes  # they must not be found anew from changed variables
        return copy

    @property
    def is_recorded(self) -> bool:
        return self.splitting.flow.is_recorded and self.splitting.white.is_recorded

    @cached_property
    def _modes(self) -> tuple[Array, float]:
        """The modes (steps, rank, k), and the share of the noise's effect that they leave out.

        They are the active subspace (Constantine, 2015): the leading singular vectors of the
        gradients, in the noise increments, of the ends of the test points' paths.
        """
        (size, count), splitting = self.test_points.shape, self.splitting
        shape = splitting.steps, splitting.white.rank
        normals = np.random.default_rng(0).standard_normal((*shape, count))
        later, gradients = np.eye(size), []
        for _, by_state, by_increment in reversed(
            list(splitting.linearize_steps(self.test_points, normals))
        ):
            gradients.append(product(later, by_increment))
            later = product(later, by_state)
        rows = np.concatenate(gradients[::-1], axis=2)
        rows = rows[np.isfinite(rows).all(axis=(1, 2))]
        if not rows.any():
            return np.zeros((*shape, 0)), 0.0
        rows /= np.linalg.norm(rows, axis=2, keepdims=True) + 1e-300
        _, gains, directions = factorizations.svd(rows)
        _, strengths, modes = factorizations.svd(directions[gains > 1e-5])
        left_out = 1 - np.cumsum(strengths**2) / np.sum(strengths**2)
        kept = min(size + EXTRA_MODES, 1 + int((left_out <= TRUNCATION).argmax()))
        return modes[:kept].T.reshape(*shape, kept), float(left_out[kept - 1])


@dataclass(frozen=True)
class PathFromModes(Function):
    """Maps [x; v] to the end of the path from x whose noise increments are `modes` times v."""

    splitting: Splitting
    modes: Array

    def __call__(self, points: Array) -> Array:
        states, amplitudes = np.split(points, [len(points) - self.modes.shape[-1]])
        return self.splitting.run(states, (product(mode, amplitudes) for mode in self.modes))

    def linearize(self, points: Array) -> tuple[Array, Array]:
        size = len(points) - self.modes.shape[-1]
        states, amplitudes = np.split(points, [size])
        jacobians = np.eye(size, len(points))
        steps = self.splitting.linearize_steps(
            states, (product(mode, amplitudes) for mode in self.modes)
        )
        modes = [*self.modes, self.modes[0, :0]]  # the last part of the path has no noise
        for mode, (moved, by_state, by_increment) in zip(modes, steps, strict=True):
            states, jacobians = moved, product(by_state, jacobians)
            jacobians[..., size:] += product(by_increment, mode)
        return states, jacobians

    def expand(self, around: Array, order: int) -> TaylorMap:
        raise Breakdown("the paths of a diffusion have no Taylor map here")
