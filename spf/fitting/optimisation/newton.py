"""Newton's method on quadratic response surfaces, for a function with or without noise."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.fitting.optimisation.objective import LogDensity

MAX_ITERATIONS = 30
MIN_DROP, NOISY_DROP = 1e-5, 2.0  # of the function, from a design's centre to its points
MIN_CURVATURE = 1 / 16  # so that an axis grows at most fourfold in an iteration
PATIENCE = 5  # iterations at the maximum, in which the Hessian may settle
MAX_REPLICATES = 12  # of the design, in one iteration


class NewtonResult(NamedTuple):
    """At `point` + `axes` u the function is ½ |u|² below its maximum, except along flat axes.

    So `axes` is a square root of the inverse of the negative Hessian.
    """

    point: Array
    axes: Array
    is_flat_axis: Array
    noise: float
    converged: bool

    @property
    def is_noisy(self) -> bool:
        return is_noisy(self.noise)

    @property
    def is_flat(self) -> Array:
        """For each coordinate, whether the flat axes make most of its variance."""
        return np.asarray(self.axes**2 @ np.where(self.is_flat_axis, 1, -1) > 0)

    @property
    def correlations(self) -> Array:
        """The absolute correlations of the coordinates, with zeros on the diagonal."""
        rows = self.axes / np.linalg.norm(self.axes, axis=1, keepdims=True)
        return abs(rows @ rows.T) * (1 - np.eye(len(rows)))


def newton(
    function: LogDensity, point: Array, scales: Array, precision: float, rng: np.random.Generator
) -> NewtonResult:
    """Maximises from a point nearby, by response surface methodology (Box and Wilson, 1951).

    Each iteration evaluates f at a design of points around z, fits a quadratic by least squares,
    takes the Newton step, and rescales the axes A so that the next Hessian is near the identity:

        f(z + A u) ≈ c + gᵀu − ½ uᵀ H u        z ← z + A |H|⁻¹ g        A ← A |H|^(−½)

    The design is just wide enough for the drop in f to stand clear of its noise. Without noise that
    amounts to finite differences, and a line search sets the step's length. With noise the design
    is rotated at random and replicated until the relative error of H is about `precision`, and
    the step stays within it.
    """
    size, axes = len(point), np.diag(scales)
    noise = _roughness(function, point, scales)
    drop, noisy = design_drop(noise), is_noisy(noise)
    radius, offsets = math.sqrt(2 * drop), design(size)
    replicates = min(math.ceil((noise / drop / precision) ** 2 / len(offsets)), MAX_REPLICATES) or 1
    surface, at_maximum = ResponseSurface(function), 0
    for _ in range(MAX_ITERATIONS):
        if not np.isfinite(axes).all() or np.linalg.cond(axes / scales[:, None]) > 1e12:
            break
        for replicate in range(replicates if at_maximum else math.ceil(replicates / 4)):
            rotation = random_rotation(size, rng) if noisy else np.eye(size)
            length = radius * (0.7 if replicate % 2 else 1.0)
            surface.evaluate(point + length * offsets @ (axes @ rotation).T)
        quadratic = surface.fit(point, radius * axes)
        if quadratic is None:
            axes = axes / 4  # the model fails at too many of the points
            continue
        curvatures, eigenvectors = np.linalg.eigh(quadratic.curvature / radius**2)
        gradient = eigenvectors.T @ quadratic.gradient / radius
        positive = np.maximum(abs(curvatures), MIN_CURVATURE)
        step = eigenvectors @ (gradient / positive)
        predicted_gain = gradient @ (gradient / positive) / 2
        is_maximum = predicted_gain < max(drop / 20, 1e-6)
        if noisy:
            point = point + axes @ step / max(1.0, float(np.linalg.norm(step)) / radius)
        else:
            point, gain = _line_search(function, point, axes @ step)
            is_maximum = is_maximum or (gain < MIN_DROP / 10 and predicted_gain < 1e-3)
        is_settled = (curvatures > 1 / 2) & (curvatures < 2)
        if is_maximum:
            at_maximum += 1
            if at_maximum > PATIENCE or (is_settled.all() and (replicates < 4 or at_maximum > 1)):
                axes = axes @ eigenvectors / np.sqrt(positive)
                result = NewtonResult(point, axes, ~is_settled, noise, True)
                return result if noisy else _mark_curved_ridges(function, result, scales)
        power = np.where(noisy & (positive < 4), 1 / 3, 1 / 2)  # ½ would oscillate on a flat top
        axes = axes @ eigenvectors / positive**power
    return NewtonResult(point, np.diag(scales), np.zeros(size, bool), noise, False)


def is_noisy(noise: float) -> bool:
    """Whether finite differences are useless, so that only a wide design will do."""
    return design_drop(noise) > 0.1


def design_drop(noise: float) -> float:
    """The drop in the function that stands clear of this noise."""
    return min(max(100 * noise, MIN_DROP), max(NOISY_DROP, 2 * noise))


def design(size: int) -> Array:
    """The centre, and unit steps both ways along each axis and between each pair, a row each."""
    units = list(np.eye(size))
    half = np.array(units + [(a + b) / math.sqrt(2) for a, b in combinations(units, 2)])
    return np.vstack([np.zeros(size), half, -half])


def random_rotation(size: int, rng: np.random.Generator) -> Array:
    return np.linalg.qr(rng.standard_normal((size, size)))[0]


class QuadraticModel(NamedTuple):
    """The function `constant` + `gradient` · u − ½ uᵀ `curvature` u, at `centre` + `axes` u."""

    centre: Array
    axes: Array
    constant: float
    gradient: Array
    curvature: Array

    def evaluate(self, point: Array) -> float:
        u = np.linalg.solve(self.axes, point - self.centre)
        return float(self.constant + self.gradient @ u - u @ self.curvature @ u / 2)


class ResponseSurface:
    """All the evaluations of a function so far. Each serves every quadratic that it is near."""

    def __init__(self, function: LogDensity) -> None:
        self.function = function
        self.points: list[Array] = []
        self.responses: list[float] = []

    def evaluate(self, points: Array) -> None:
        for point in points:
            if (response := self.function(point)) > -math.inf:
                self.points.append(point)
                self.responses.append(response)

    def fit(self, centre: Array, axes: Array) -> QuadraticModel | None:
        """The least-squares quadratic of the points within the axes, if they determine one."""
        size = len(centre)
        u = np.linalg.solve(axes, (np.reshape(self.points, (-1, size)) - centre).T).T
        is_near = np.linalg.norm(u, axis=1) < 1.2
        u, responses = u[is_near], np.array(self.responses)[is_near]
        rows, columns = np.triu_indices(size)
        terms = np.c_[np.ones(len(u)), u, u[:, rows] * u[:, columns]]
        if len(terms) < terms.shape[1]:
            return None
        fitted, _, rank, _ = np.linalg.lstsq(terms, responses - responses.max(), rcond=1e-6)
        if rank < len(fitted):
            return None
        upper = np.zeros((size, size))
        upper[rows, columns] = -fitted[1 + size :]
        constant = fitted[0] + responses.max()
        return QuadraticModel(centre, axes, constant, fitted[1 : 1 + size], upper + upper.T)


def _roughness(function: LogDensity, point: Array, scales: Array) -> float:
    """The scatter about a parabola over a short segment: a filter's noise, or its jumps."""
    steps = np.linspace(-1, 1, 9)
    found = np.array([function(point + 0.003 * step * scales) for step in steps])
    steps, found = steps[np.isfinite(found)], found[np.isfinite(found)]
    if len(found) < 5:
        return 0.0
    squares = np.linalg.lstsq(np.vander(steps, 3), found - found[0])[1].sum()
    return math.sqrt(squares / (len(found) - 3)) if math.isfinite(squares) else 0.0


def _line_search(function: LogDensity, point: Array, step: Array) -> tuple[Array, float]:
    """Backtracks until the step gains, or doubles it while it does. Returns the point and gain."""
    start = function(point)
    best_length, best = 0.0, start
    for length in 4.0 ** -np.arange(6):
        if (found := function(point + length * step)) > best:
            best_length, best = length, found
            break
    while best > start + 0.1 and 1 <= best_length < 1000:
        found = function(point + 2 * best_length * step)
        if not found > best:
            break
        best_length, best = 2 * best_length, found
    return point + best_length * step, best - start


def _mark_curved_ridges(function: LogDensity, result: NewtonResult, scales: Array) -> NewtonResult:
    """Marks an axis as flat if its curvature changes with the distance at which it is measured.

    That is the sign of a flat ridge that bends, such as a b = constant.
    """
    directions, lengths, rotation = np.linalg.svd(result.axes / scales[:, None])
    axes, point = scales[:, None] * directions * lengths, result.point
    is_flat = rotation**2 @ result.is_flat_axis > 0.5
    maximum, radius = function(point), min(4 * math.sqrt(2 * design_drop(result.noise)), 1.0)
    for k, axis in enumerate(axes.T):
        drop = 2 * maximum - function(point + radius * axis) - function(point - radius * axis)
        is_flat[k] |= not 1 / 3 < drop / radius**2 < 3
    return result._replace(axes=axes, is_flat_axis=is_flat)
