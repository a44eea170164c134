"""For a process of our own."""

import gc


def collect_seldom() -> None:
    """By default, the collector takes a tenth of the time of importing and of drawing."""
    gc.set_threshold(50_000, 10, 10)
