"""Tells from the call stack whether an operation came from the user's code or a library's."""

import sys
from types import FrameType


def is_called_from(package: str) -> bool:
    """Tell whether `package` is on the stack between the user's code and the present call."""
    frame: FrameType | None = sys._getframe()
    while frame and package_at(frame) in {"spf", "numpy"} - {package}:
        frame = frame.f_back
    return frame is not None and package_at(frame) == package


def package_at(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]
