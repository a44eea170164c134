"""Special functions whose derivatives of every order are known."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy

from spf.base.arrays import Array


def sinc(a: Any) -> Any:
    return np.sinc(a)


def _sinc_derivative(order: int, a: Array) -> Array:
    """From sinc a = ∫₀¹ cos(π a s) ds near zero, and from a sinc a = sin(π a) / π elsewhere."""
    nodes, weights = _quadrature()
    turn = np.pi * np.asarray(a)
    near = np.cos(turn[..., None] * nodes + order * np.pi / 2) @ (weights * nodes**order)
    safe = np.where(abs(turn) > 20, turn, 20.0)
    far = np.sin(safe) / safe
    for k in range(1, order + 1):
        far = (np.sin(safe + k * np.pi / 2) - k * far) / safe
    return np.pi**order * np.where(abs(turn) > 20, far, near)


@cache
def _quadrature() -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(32)
    return (nodes + 1) / 2, weights / 2


def _bessel(letter: str, *degree: int) -> Callable[..., Any]:
    return lambda order, *rest: getattr(scipy.special, f"{letter}vp")(*degree, *rest, order)


# By name, so that tracing need not import scipy.special. Each takes the order and the arguments,
# and gives the derivative in the last of them.
DERIVATIVES: dict[str, Callable[..., Any]] = {
    "sinc": _sinc_derivative,
    "gammaln": lambda order, a: scipy.special.polygamma(order - 1, a),
    "psi": lambda order, a: scipy.special.polygamma(order, a),
    **{f"{letter}{degree}": _bessel(letter, degree) for letter in "jyik" for degree in (0, 1)},
    **{f"{letter}v": _bessel(letter) for letter in "jyik"},
}
