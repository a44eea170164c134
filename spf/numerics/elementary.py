"""Elementary functions of arrays, with the same bits on every processor, unlike NumPy's."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from spf.base.arrays import NEGLIGIBLE_LOG, Array
from spf.jit import Buffer, Variable, blocks, elementary, empty, kernel, span, when, where
from spf.jit.elementary import maximum


def _elementwise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    @kernel("N")
    def each(numbers: Buffer) -> Buffer:
        results = empty(numbers.shape[0])
        for block in blocks(numbers.shape[0]):
            results[block] = function(numbers[block])
        return results

    def apply(numbers: Any) -> Any:
        numbers = np.asarray(numbers)
        return each(numbers.ravel()).reshape(numbers.shape)[()]

    return apply


exp, log = _elementwise(elementary.exp), _elementwise(elementary.log)


def sinh(numbers: Any) -> Any:
    """Compute sinh with an absolute error of about 10⁻¹⁶ near 0, which is enough for a grid."""
    return (np.float_power(math.e, numbers) - np.float_power(math.e, -numbers)) / 2


def arcsinh(numbers: Any) -> Any:
    """Compute arcsinh with an absolute error of about 10⁻¹⁶ near 0, as `sinh` has."""
    return np.copysign(log(abs(numbers) + np.hypot(numbers, 1)), numbers)


def log_sum_exp(logs: Array) -> Array:
    """Compute log Σ exp over the first axis without overflow. It is −∞ where every term is."""
    columns = logs.reshape(len(logs), math.prod(logs.shape[1:]))
    return _log_sum_exp(columns).reshape(logs.shape[1:])[()]


@kernel("terms N")
def _log_sum_exp(logs: Buffer) -> Buffer:
    terms, count = logs.shape
    results = empty(count)
    for block in blocks(count):
        peak, total = Variable(-math.inf, wide=True), Variable(0.0, wide=True)
        for i in span(terms):
            term = logs[i, block]
            peak.set(where((term > peak) | (term != term), term, peak))
        for i in span(terms):
            relative = logs[i, block] - peak
            with when((relative > NEGLIGIBLE_LOG).any()):  # most terms of a long sum are tiny
                total += where(
                    relative > NEGLIGIBLE_LOG,
                    elementary.exp(maximum(relative, NEGLIGIBLE_LOG)),
                    0.0,
                )
        results[block] = peak + elementary.log(maximum(total, 1.0))
    return results
