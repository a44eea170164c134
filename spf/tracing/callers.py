"""Whose code is running: the user's, or a library's that the user called."""

import sys
from types import FrameType


def is_asked_by(package: str) -> bool:
    """Whether a library's code lies between the user's line and the present call."""
    frame: FrameType | None = sys._getframe()
    while frame and package_at(frame) in {"spf", "numpy"} - {package}:
        frame = frame.f_back
    return frame is not None and package_at(frame) == package


def package_at(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]
