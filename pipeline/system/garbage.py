"""Tunes Python's garbage collector, in processes that the pipeline has started itself."""

import atexit
import gc


def collect_seldom() -> None:
    """Raise the collector's threshold. By default it adds a tenth to importing and drawing."""
    gc.set_threshold(50_000, 10, 10)
    atexit.register(gc.freeze)  # or Python searches every object for cycles as it ends
