"""Studies of the random walk in files/level.py, whose optimal filter is the EKF with Q = 0.1."""

import runpy

import pandas as pd
import xarray as xr
from harness import FILES

level = runpy.run_path(FILES / "level.py")["scenario"]
QUICK = "executor=inline", "exact=false", "bound=false", "report=false"
LEVEL = "run", f"scenario.path={FILES / 'level.py'}", *QUICK


def results(folder):
    return xr.load_dataset(f"{folder}/results.nc")


def summary(folder):
    return pd.read_csv(f"{folder}/summary.csv")
