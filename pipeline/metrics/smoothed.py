"""A study's smoothed estimates, laid out as a study of their own, so that they are scored alike."""

import xarray as xr

from pipeline.store.schema import SMOOTHED, Status

PREFIX = "smoothed_"
_OF_FILTERING = "posterior_", "bound_", "crps", "pit", "covariance", "particle_", "warning"


def as_a_study(results: xr.Dataset) -> xr.Dataset:
    """Without the yardsticks that hold for filtering alone. A run fails if its smoother did."""
    names = {name: name.removeprefix(PREFIX) for name in SMOOTHED if name in results}
    dropped = [name for name in results if str(name).startswith(_OF_FILTERING)]
    smoothed = results.drop_vars([*names.values(), *dropped], errors="ignore").rename(names)
    has_failed = (results["status"] == Status.OK) & smoothed["seconds"].isnull()
    smoothed["status"] = results["status"].where(~has_failed, Status.FAILED.value)
    reference = "truth" if results.attrs["scored_against"] == "truth" else "nothing"
    return smoothed.assign_attrs(scored_against=reference)
