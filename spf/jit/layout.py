"""The offsets at which kernels read the fields of a NumPy array, and a check of them."""

import ctypes
import platform
import sys

import numpy as np

from spf.base.errors import InputError

WORD = 8  # bytes
# The words of a PyArrayObject.
REFERENCES, TYPE, DATA, DEPTH, DIMENSIONS, DTYPE, FLAGS = 0, 1, 2, 3, 4, 7, 8
C_ORDERED_AND_ALIGNED = 0x101
NUMPY_ABI = 2  # it fixes the order of NumPy's table of functions


def check_layout() -> None:
    """Refuse a Python or a NumPy on which machine code would read the wrong memory."""
    if mismatch := _mismatch():
        raise InputError(
            f"spf's machine code cannot run on Python {platform.python_version()} with NumPy "
            f"{np.__version__}, because {mismatch}. Use a standard 64-bit CPython, not a "
            f"free-threaded one, with NumPy {NUMPY_ABI}."
        )


def _mismatch() -> str:
    if sys.implementation.name != "cpython" or ctypes.sizeof(ctypes.c_void_p) != WORD:
        return "it is not a 64-bit CPython"
    if vars(np)["_core"]._multiarray_umath._get_ndarray_c_version() >> 24 != NUMPY_ABI:
        return "NumPy's C interface is of another version"
    if np.ndarray.__basicsize__ < WORD * (FLAGS + 1) or not all(map(_has_layout, _examples())):
        return "the fields of an array are not where it reads them"
    return ""


def _examples() -> list[np.ndarray]:
    unaligned = np.zeros(17, np.uint8)[1:].view(float)
    return [np.zeros((2, 3)), np.zeros((5, 4, 3), np.longlong).T, unaligned]


def _has_layout(array: np.ndarray) -> bool:
    """Compare an array's fields with its attributes. The pointer to its shape is followed last."""

    def word(index: int, kind: type = ctypes.c_size_t) -> int:
        return ctypes.cast(id(array) + WORD * index, ctypes.POINTER(kind))[0]

    is_ordered = word(FLAGS, ctypes.c_int32) & C_ORDERED_AND_ALIGNED == C_ORDERED_AND_ALIGNED
    return (
        (word(TYPE), word(DATA), word(DTYPE))
        == (id(np.ndarray), array.ctypes.data, id(array.dtype))
        and word(DEPTH, ctypes.c_int32) == array.ndim
        and is_ordered == (array.flags.c_contiguous and array.flags.aligned)
        and tuple((ctypes.c_int64 * array.ndim).from_address(word(DIMENSIONS))) == array.shape
    )
