"""Lays out a study's smoothed estimates as a study of their own, so that they are scored alike."""

import xarray as xr

from pipeline.store.schema import SMOOTHED, Status

PREFIX = "smoothed_"
_FILTERING_ONLY = "posterior_", "bound_", "crps", "pit", "covariance", "particle_", "warning"


def smoothed_results(results: xr.Dataset) -> xr.Dataset:
    """The results with each smoothed variable in the place of the filtered one.

    The baselines are dropped, since they hold for filtering alone. A run fails if its smoother did.
    """
    names = {name: name.removeprefix(PREFIX) for name in SMOOTHED if name in results}
    dropped = [name for name in results if str(name).startswith(_FILTERING_ONLY)]
    smoothed = results.drop_vars([*names.values(), *dropped], errors="ignore").rename(names)
    has_failed = (results["status"] == Status.OK) & smoothed["seconds"].isnull()
    smoothed["status"] = results["status"].where(~has_failed, Status.FAILED.value)
    reference = "truth" if results.attrs["scored_against"] == "truth" else "nothing"
    return smoothed.assign_attrs(scored_against=reference)
