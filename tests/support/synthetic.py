"""Results in the stored format whose statistics are known: errors are drawn from N(0, σ²)."""

import json

import numpy as np
import xarray as xr
import yaml

CELL = ("filter", "particles", "run")
PLANE = {
    "position": {"states": ["x", "y"], "unit": "m"},
    "velocity": {"states": ["vx", "vy"], "unit": "m/s"},
}


def results(sigmas, *, runs=40, steps=5, groups=PLANE, counts=(100,), seed=0, **attributes):
    """`sigmas` gives each filter's σ at 100 particles; it falls as one over their root."""
    rng = np.random.default_rng(seed)
    states = [state for group in groups.values() for state in group["states"]]
    shape = (len(sigmas), len(counts), runs, steps, len(states))
    sigma = np.outer(list(sigmas.values()), np.sqrt(100 / np.array(counts)))
    std = np.broadcast_to(sigma[..., None, None, None], shape).copy()
    whitened = rng.standard_normal(shape)
    truth = rng.standard_normal(shape[2:]).cumsum(axis=1)
    per_step, per_run = shape[:4], shape[:3]
    return xr.Dataset(
        {
            "truth": (("run", "step", "state"), truth),
            "observation": (("run", "step", "measurement"), rng.standard_normal((runs, steps, 2))),
            "estimate": ((*CELL, "step", "state"), truth + std * whitened),
            "std": ((*CELL, "step", "state"), std),
            "psi": ((*CELL, "step"), rng.uniform(40, 60, per_step)),
            "scouted": ((*CELL, "step"), np.zeros(per_step, "int8")),
            "fallback": ((*CELL, "step"), np.zeros(per_step, "int8")),
            "nees": ((*CELL, "step"), (whitened**2).sum(axis=-1)),
            "nis": ((*CELL, "step"), rng.chisquare(2, per_step)),
            "log_likelihood": ((*CELL, "step"), rng.normal(-2, 1, per_step)),
            "status": (CELL, np.zeros(per_run, "int8")),
            "reason": (CELL, np.full(per_run, "", object)),
            "seconds": (CELL, rng.uniform(1, 2, per_run) * np.array(counts)[:, None] * 1e-5),
            "has_particles": ("filter", np.ones(len(sigmas), "int8")),
            "is_angle": ("state", np.zeros(len(states), "int8")),
            "bound_std": (("step", "state"), np.full(shape[3:], 0.5 * sigma.min())),
        },
        coords={
            "filter": list(sigmas),
            "particles": list(counts),
            "run": np.arange(runs),
            "step": np.arange(1, steps + 1),
            "time": ("step", 0.2 * np.arange(1, steps + 1)),
            "state": states,
            "measurement": ["range", "bearing"],
        },
        attrs={
            "format_version": 1,
            "config": yaml.safe_dump({"lost": {"quantile": 0.999999, "error": None}}),
            "seed": seed,
            "scenario": "synthetic",
            "scored_against": "truth",
            "groups": json.dumps(groups),
            "versions": "{}",
            "backend": "numpy",
            "overrides": "{}",
        }
        | attributes,
    )


def end(data, name, runs, status=1, reason="the weights vanished", step=0):
    """Give some runs of a filter a status, and blank them from a step on."""
    where = {"filter": name, "run": runs}
    data["status"].loc[where] = status
    data["reason"].loc[where] = reason
    for variable in "estimate", "std", "psi", "nees", "nis", "log_likelihood":
        data[variable].loc[where | {"step": data["step"][step:]}] = np.nan


def judged_by_error(data):
    return data.assign_attrs(config=yaml.safe_dump({"lost": {"quantile": None, "error": None}}))


def rescale(data, name, by):
    """Make a filter underconfident, or overconfident, without moving its estimates."""
    data["std"].loc[name] *= by
    data["nees"].loc[name] /= by**2


def copy(data, name, like, worse=1.0):
    """Give a filter another's errors and spreads, times a factor."""
    error = data["estimate"].loc[like] - data["truth"]
    data["estimate"].loc[name] = data["truth"] + worse * error
    data["std"].loc[name], data["nees"].loc[name] = (
        worse * data["std"].loc[like],
        data["nees"].loc[like],
    )


def lose(data, name, runs, by=100.0):
    """Put some runs of a filter far from the truth."""
    where = {"filter": name, "run": runs}
    data["estimate"].loc[where] += by
    data["nees"].values[:] = (((data["estimate"] - data["truth"]) / data["std"]) ** 2).sum("state")


def without_truth(data):
    data["truth"][:] = np.nan
    data["nees"][:] = np.nan
    data["observation"][:] = data["observation"][0]
    return data.drop_vars("bound_std").assign_attrs(scored_against="nothing")


def save(data, folder):
    folder.mkdir(parents=True, exist_ok=True)
    data.to_netcdf(folder / "results.nc")
    return folder
