"""Each kernel's Kalman update, with the bends as further noise, and corrected for them.

Counting bends as noise alone would leave a small error of one sign at every step, as in the EKF's
shrinking range from bearings. The correction is their first-order effect on the likelihood, the
mean and the covariance, by Stein's lemma. It fades out where it is not small.
"""

from typing import Any, NamedTuple

from spf.base.arrays import Array
from spf.distributions.gaussian_mixture import Gaussians, rounding_floors
from spf.filters.spfx.second_order import Quadrics
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, where
from spf.jit.elementary import wrapped
from spf.jit.matrices import (
    add_multiple,
    cholesky,
    corner,
    dot,
    multiply,
    observe,
    place,
    substitute,
    triangularize,
)


class Update(NamedTuple):
    states: Gaussians
    posteriors: Gaussians  # of u
    log_likelihoods: Array
    bends: Array  # whitened by the spread of the readings and the state together
    losses: Array  # in nats: half the share of that spread which is scatter
    folds: Array  # the same for the readings alone
    corrections: Array  # their size, in nats


def update(fitted: Quadrics, needed: Gaussians, periods: Array, guess: Gaussians) -> Update:
    """Given that each kernel's readings are a draw of `needed`: the measurement less its noise."""
    means, factors, centres, roots, *rest = _update(*fitted[:5], *needed, periods, *guess)
    return Update(Gaussians(means, factors), Gaussians(centres, roots), *rest)


def given(joint: Gaussians, needed: Gaussians, periods: Array) -> Gaussians:
    """The last components of each Gaussian, given that its first ones are a draw of `needed`."""
    return Gaussians(*_given(*joint, *needed, periods))


class _Kalman:
    """Inside a kernel: the update of outputs `value` + `spread` × standard normal numbers."""

    def __init__(
        self, value: Buffer, spread: list[Buffer], wanted: Buffer, periods: Buffer
    ) -> None:
        (outputs,), (seen,) = value.shape, wanted.shape
        self.rows = scratch(outputs, sum(part.shape[1] for part in spread), wide=True).fill(0.0)
        for number, part in enumerate(spread):
            place(self.rows, part, 0, sum(earlier.shape[1] for earlier in spread[:number]))
        floors, self.surprise = rounding_floors(value, self.rows), scratch(seen, wide=True)
        for i in span(seen):
            self.surprise[i], floors[i] = wrapped(wanted[i] - value[i], periods[i]), 0.0
        self.lower, self.mean = triangularize(self.rows, floors), value.after(seen)
        self.log_likelihood = observe(self.lower, self.surprise, self.mean)
        self.factor = corner(scratch(outputs - seen, outputs - seen, wide=True), self.lower, seen)


@kernel("f K", "f d K", "m K", "m q K", "m")
def _given(values: Buffer, factors: Buffer, wanted: Buffer, noises: Buffer, periods: Buffer) -> Any:
    size, count = values.shape[0] - wanted.shape[0], values.shape[1]
    means, lowers = empty(size, count), empty(size, size, count)
    for block in blocks(count):
        spread = [factors[..., block], noises[..., block]]
        kalman = _Kalman(values[..., block], spread, wanted[..., block], periods)
        means[..., block], lowers[..., block] = kalman.mean, kalman.factor
    return means, lowers


@kernel("f K", "f d K", "t t K", "pairs t K", "int pairs 2", "m K", "m q K", "m", "d K", "d d K")
def _update(
    values: Buffer, slopes: Buffer, scatters: Buffer, bends: Buffer, pairs: Buffer,
    wanted: Buffer, noises: Buffer, periods: Buffer, centres: Buffer, roots: Buffer,
) -> Any:  # fmt: skip
    (outputs, rank, count), (seen, noise, _), terms = slopes.shape, noises.shape, pairs.shape[0]
    size = outputs - seen
    means, factors = empty(size, count), empty(size, size, count)
    new_centres, new_roots = empty(rank, count), empty(rank, rank, count)
    whitened, log_likelihoods, losses, folds, corrections = (
        empty(terms, outputs, count),
        *(empty(count) for _ in range(4)),
    )
    for block in blocks(count):
        spread = [slopes[..., block], noises[..., block], scatters[..., block]]
        kalman = _Kalman(values[..., block], spread, wanted[..., block], periods)
        loss, fold = Variable(0.0, wide=True), Variable(0.0, wide=True)
        for i in span(outputs):
            scatter = kalman.rows[i].after(rank + noise)
            loss += 0.5 * dot(scatter, scatter)
            fold.set(where(i < seen, loss, fold))
        own = scratch(terms, outputs, wide=True).fill(0.0)
        place(own, bends[..., block])
        for p in span(terms):
            substitute(kalman.lower, own[p])
        centre, root = centres[..., block], roots[..., block]
        effect = _Effect(kalman, own, pairs, centre, root)

        corrections[block], damping = effect.correct(kalman.mean, kalman.factor, effect.links, seen)
        log_likelihoods[block] = kalman.log_likelihood + damping * effect.log_likelihood
        means[..., block], factors[..., block] = kalman.mean, kalman.factor
        whitened[..., block], losses[block], folds[block] = own, loss, fold

        links = scratch(rank, rank, wide=True)
        for i in span(rank):
            for j in span(rank):
                links[i, j] = effect.spread[j, i]
        effect.correct(effect.shift, effect.spread, links)
        for i in span(rank):
            new_centres[i, block] = centre[i] + dot(root[i], effect.shift)
        multiply(links.fill(0.0), root, effect.spread)
        new_roots[..., block] = links
    return (
        means,
        factors,
        new_centres,
        new_roots,
        log_likelihoods,
        whitened,
        losses,
        folds,
        corrections,
    )


class _Effect:
    """Inside a kernel: what the `bends` e(ξ), in the whitened outputs, do to a linear update.

    By that update ξ has the mean `shift` and the factor `spread`. `links` are the outputs'
    covariances with ξ. `offsets` and `gradients` are the posterior means of e and of ∇e. The
    likelihood gains the slope `pull` in ξ, and the curvature Σ surprise × ∇²e over the readings.
    """

    def __init__(
        self, kalman: _Kalman, bends: Buffer, pairs: Buffer, centre: Buffer, root: Buffer
    ) -> None:
        (terms, outputs), (rank,), surprise = bends.shape, centre.shape, kalman.surprise
        self.pairs, self.links = pairs, scratch(outputs, rank, wide=True)
        for i in span(outputs):
            add_multiple(self.links[i].fill(0.0), 1.0, kalman.rows[i], rank)
            substitute(root, self.links[i])
        rest = self._condition(kalman, centre, root)
        self.offsets = scratch(outputs, wide=True).fill(0.0)
        self.gradients = scratch(outputs, rank, wide=True).fill(0.0)
        self.pull, self.curvature = scratch(rank, wide=True).fill(0.0), scratch(terms, wide=True)
        for p in span(terms):
            a, b = pairs[p, 0], pairs[p, 1]
            moment = self.shift[a] * self.shift[b] + dot(rest[a], rest[b]) - (a == b)
            add_multiple(self.offsets, moment, bends[p])
            self.curvature[p] = dot(surprise, bends[p])
            for i in span(outputs):
                self._add_gradient(self.gradients[i], p, bends[p, i], self.shift)
            for j in span(surprise.shape[0]):
                self._add_gradient(self.pull, p, -bends[p, j], self.links[j])
        self.log_likelihood = Variable(dot(surprise, self.offsets))
        for j in span(surprise.shape[0]):
            add_multiple(self.pull, surprise[j], self.gradients[j])
            self.log_likelihood -= dot(self.links[j], self.gradients[j])
        self.spread = triangularize(rest)

    def correct(
        self, mean: Buffer, factor: Buffer, links: Buffer, first: Any = None
    ) -> tuple[Any, Any]:
        """Correct a Gaussian of the outputs from `first` on, or else of ξ, in place.

        Returns the size of the correction, and the share of it that was made.
        """
        (size,), rank = mean.shape, links.shape[1]
        shift, change = scratch(size, wide=True), scratch(size, size, wide=True)
        bent, nats = scratch(rank, wide=True), Variable(0.0, wide=True)
        for i in span(size):
            link = links[i if first is None else first + i]
            bent.fill(0.0)
            for p in span(self.pairs.shape[0]):
                self._add_gradient(bent, p, self.curvature[p], link)
            shift[i] = dot(link, self.pull) + (0.0 if first is None else self.offsets[first + i])
            nats += 0.5 * shift[i] * shift[i]
            for k in span(i + 1):
                other = links[k if first is None else first + k]
                entry = dot(bent, other)
                if first is not None:
                    entry += dot(self.gradients[first + i], other) + dot(
                        self.gradients[first + k], link
                    )
                change[i, k] = entry
                nats += where(i == k, 0.25, 0.5) * entry * entry
        nats += 0.5 * self.log_likelihood * self.log_likelihood
        damping = 1 / (1 + 64 * nats * nats)  # which keeps the covariance positive
        for i in span(size):
            mean[i] = mean[i] + damping * dot(factor[i], shift)
            for k in span(i + 1):
                change[i, k] = damping * change[i, k] + (i == k)
        product = scratch(size, size, wide=True).fill(0.0)
        multiply(product, factor, cholesky(change))
        place(factor, product)
        return nats.now(), damping

    def _condition(self, kalman: _Kalman, centre: Buffer, root: Buffer) -> Buffer:
        """Sets `shift`, and returns what the readings leave of ξ's spread."""
        (rank,), seen = centre.shape, kalman.surprise.shape[0]
        rest = scratch(rank, kalman.rows.shape[1], wide=True).fill(0.0)
        self.shift = scratch(rank, wide=True)
        for i in span(rank):
            rest[i, i], self.shift[i] = 1.0, -centre[i]
            for k in span(i):
                add_multiple(rest[i], -root[i, k], rest[k], k + 1)
            for k in span(i + 1):
                rest[i, k] = rest[i, k] / root[i, i]
        substitute(root, self.shift)
        for j in span(seen):
            add_multiple(self.shift, kalman.surprise[j], self.links[j])
            for i in span(rank):
                add_multiple(rest[i], -self.links[j, i], kalman.rows[j])
        return rest

    def _add_gradient(self, total: Buffer, pair: Any, bend: Any, at: Buffer) -> None:
        a, b = self.pairs[pair, 0], self.pairs[pair, 1]
        total[a] = total[a] + bend * at[b]
        total[b] = total[b] + bend * at[a]
