"""The Earth's gravity field, EGM2008, by Cunningham's (1970) recursion.

The potential is a sum of solid harmonics of degree n and order m:

    U = (μ / R) Σ (Cₙₘ Vₙₘ + Sₙₘ Wₙₘ)        Vₙₘ + i Wₙₘ = (R / r)ⁿ⁺¹ Pₙₘ(sin φ) exp(i m λ)

Its gradient is a sum of those of degree n + 1 (Montenbruck and Gill, 2000, section 3.2).
"""

import math
from pathlib import Path

import numpy as np

from spf.base.arrays import Array
from spf.jit import Buffer, Variable, elementary, span
from spf.orbits.constants import EARTH_MU, EARTH_RADIUS
from spf.orbits.vectors import Vector

MAX_DEGREE = 20
CORE = 0.8 * EARTH_RADIUS  # gravity fades within it, so that every particle stays finite


def harmonics(degree: int) -> Array:
    """The table of terms for `geopotential_acceleration`, up to this degree and order.

    Item [m, n] holds the weights of Vₙₘ in the acceleration's x, y and z, the same of Wₙₘ, and the
    two factors of the recursion in n.
    """
    weights = np.zeros((degree + 2, degree + 2, 3), complex)  # they give Re(weight × (V + iW))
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


def geopotential_acceleration(terms: Buffer, position: Vector) -> Vector:
    """The acceleration at a position, both in Earth-fixed axes. It runs inside a kernel."""
    scale = EARTH_RADIUS / elementary.maximum(CORE**2, position @ position)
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
