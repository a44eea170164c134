"""Groups a table's rows into a filter's steps."""

import numpy as np

from spf.tables.source import Source


def group_into_steps(
    source: Source, lines: np.ndarray, times: np.ndarray, values: np.ndarray, measured: int
) -> list[list[int]]:
    """The rows of each step, in order of time.

    Rows that share a time are one step if they fill each other's blanks. A second value of a
    measurement, or another truth, starts a further step at that time. The first `measured` columns
    of `values` are measurements, and the rest the truth.
    """
    steps: list[list[int]] = []
    joined, repeated = [], []
    for row in np.argsort(times, kind="stable"):
        if steps and times[row] == times[steps[-1][0]]:
            gaps = np.abs(values[steps[-1]] - values[row])
            if np.isnan(gaps[:, :measured]).all() and not (gaps > 0).any():
                steps[-1].append(row)
                joined.append(lines[row])
                continue
            repeated.append(lines[row])
        steps.append([row])
    if joined:
        source.note("joined with an earlier row of the same time.", joined)
    if repeated:
        source.note("the time repeats; taken as a further, independent measurement.", repeated)
    return steps


def rows_of_scans(
    source: Source, lines: np.ndarray, times: np.ndarray, detections: np.ndarray
) -> list[list[int]]:
    """Each row by itself, in order of time. They are put together into scans later."""
    keys = np.column_stack([times, np.nan_to_num(detections, nan=np.inf)])
    is_repeated = ~np.isnan(detections).all(axis=1)
    is_repeated[np.unique(keys, axis=0, return_index=True)[1]] = False
    if is_repeated.any():
        source.note("the row repeats; taken as a further detection.", lines[is_repeated].tolist())
    return times.argsort(kind="stable")[:, None].tolist()
