"""The Earth's pull by EGM2008, through Cunningham's (1970) recursion for solid harmonics."""

import math
from pathlib import Path

import numpy as np

from spf.base.arrays import Array
from spf.jit import Buffer, Variable, elementary, span
from spf.orbits.constants import EARTH_MU, EARTH_RADIUS
from spf.orbits.vectors import Vector

HIGHEST_DEGREE = 20
CORE = 0.8 * EARTH_RADIUS  # within it the pull fades, so that every particle stays finite


def harmonics(degree: int) -> Array:
    """[m, n] has what `pull` needs of one solid harmonic, V + iW, of order m and degree n.

    That is the weights of V in x, y and z, the same of W, and the two factors of the recursion.
    """
    weights = np.zeros((degree + 2, degree + 2, 3), complex)  # the pull is Re(weight × (V + iW))
    for row in [(0, 0, 1.0, 0.0), *np.loadtxt(Path(__file__).with_name("egm2008.txt"))]:
        if (n := int(row[0])) > degree:
            break
        m = int(row[1])
        norm = math.sqrt((2 if m else 1) * (2 * n + 1) / math.perm(n + m, 2 * m))
        term = complex(row[2], -row[3]) * norm * EARTH_MU / EARTH_RADIUS**2
        weights[m, n + 1, 2] -= term * (n - m + 1)
        weights[m + 1, n + 1, :2] -= term * np.array([1, -1j]) / (2 if m else 1)
        if m:
            weights[m - 1, n + 1, :2] += term * np.array([1, 1j]) * math.perm(n - m + 2, 2) / 2
    orders, degrees = np.indices(weights.shape[:2])
    factors = np.array([2 * degrees + 1, degrees + orders]) / np.maximum(degrees - orders + 1, 1)
    return np.dstack([weights.real, -weights.imag, *factors])


def pull(terms: Buffer, position: Vector) -> Vector:
    """In the Earth's own axes, inside a kernel."""
    scale = EARTH_RADIUS / elementary.larger(CORE**2, position @ position)
    (x, y, z), ratio = position * scale, EARTH_RADIUS * scale
    v, w, *total = (Variable(first, wide=True) for first in (ratio.sqrt(), 0.0, 0.0, 0.0, 0.0))
    for m in span(terms.shape[0]):  # each harmonic of one order is a real multiple of the first
        multiple, before, *sums = (Variable(first, wide=True) for first in [1.0] + [0.0] * 7)
        for n in span(m, terms.shape[1]):
            term, present = terms[m, n], multiple.now()
            for i in range(6):
                sums[i] += term[i] * present
            multiple.set(term[6] * z * present - term[7] * ratio * before)
            before.set(present)
        for i in range(3):
            total[i] += sums[i] * v + sums[3 + i] * w
        real, imaginary = x * v - y * w, x * w + y * v
        v.set((2 * m + 1) * real)
        w.set((2 * m + 1) * imaginary)
    return Vector(*total)
