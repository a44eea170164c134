"""Runs the studies that the README and the manual quote, and prints their tables.

python scripts/benchmark/studies.py PART OUT [PLAZA]

The parts are first, paper, splitting, short and tracks. The last needs the folder of the Plaza
data. The studies are kept in the folder OUT, and resumed from there.
"""

import shutil
import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd

import spf
from pipeline.cli import main

ROOT = Path(__file__).resolve().parents[2]
TRUSTED = "recommended", "ties", "undecided", "worse"
PLAZA = ROOT / "scripts" / "examples" / "plaza.py"


def command(*arguments):
    with redirect_stdout(sys.stderr):
        if main([*arguments, "executor=inline"]):
            sys.exit(f"spf {' '.join(arguments)} failed")


def study(out, *overrides):
    command("run", *overrides, f"out='{out}'")
    return summary_of(out)


def summary_of(out):
    """The rows that apply. A filter without particles keeps one of its equal rows."""
    rows = pd.read_csv(out / "summary.csv").query("applicable")
    keys = [name for name in ("study", "scenario", "filter") if name in rows]
    return rows[rows["has_particles"] | ~rows.duplicated(keys)]


def show(summary, *columns):
    wanted = [name for name in ("study", "scenario", "label", *columns) if name in summary]
    print(summary[wanted].to_string(index=False, float_format="{:.3g}".format), end="\n\n")


def copy_picture(source, name):
    shutil.copy(source, ROOT / "docs" / "figures" / f"{name}.png")


def first(out):
    for name in "bearings_only", "wide_orbit":
        summary = study(out / name, f"experiment={name}")
        show(summary, "standing", "position_rmse", "lost", "overconfident", "seconds")


def paper(out):
    command("reproduce", "--out", str(out / "paper"))
    print((out / "paper" / "claims.md").read_text("utf-8"))
    summary = summary_of(out / "paper")
    show(summary, "particles", "rmse", "position_rmse", "failed", "lost", "overconfident")
    copy_picture(out / "paper" / "figures" / "range_only_particles.png", "range_only")
    copy_picture(out / "paper" / "figures" / "orbit_rmse_over_time.png", "orbit")


def splitting(out):
    summary = study(out / "splitting", "experiment=splitting")
    columns = "position_rmse", "failed", "lost", "overconfident", "anees", "psi", "flagged_budget"
    show(summary, *columns, "seconds")
    study(out / "subdomains", "scenario=range_mirror", "filters=[spf2_split]", "runs=1")
    copy_picture(out / "subdomains" / "figures" / "subdomains.png", "subdomains")


def short(out):
    """A run is cut off at 3 s, as ensembles that have lost an orbit take very long to integrate."""
    print_ratios(study(out / "short", "experiment=benchmarks", "executor.time_limit=3"))


def print_ratios(summary):
    """Each filter's score over the best one's, with a dagger if the verdict does not trust it."""
    labels = summary["label"].unique()
    print("| Problem |", " | ".join(labels), "| CPU a run: SPF-X; RPF |")
    for scenario, rows in summary.groupby("scenario", sort=False):
        rows, cells = rows.set_index("label"), dict.fromkeys(labels, "–")
        for label, ratio in (rows["relative_score"] / rows["relative_score"].min()).items():
            text = f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}" if ratio < 99 else ">99"
            text = f"**{text}**" if text == "1.00" else text
            cells[label] = text + "†" * (rows["standing"][label] not in TRUSTED)
        seconds = rows["seconds"].reindex(["SPF-X", "RPF"])
        times = "; ".join(f"{float(f'{1e3 * each:.2g}'):g} ms" for each in seconds.dropna())
        print(f"| `{scenario}` |", " | ".join(cells.values()), f"| {times} |")


def tracks(out, plaza):
    recording = "scenario=file", f"scenario.path={PLAZA}", f"scenario.options.folder='{plaza}'"
    for name, *overrides in (
        ("projectile", "scenario=projectile", "filters=[spfx,iekf]", "particles=128", "runs=400"),
        ("orbit", "scenario=orbit", "filters=[spfx]", "particles=256", "runs=200"),
        ("bimodal", "scenario=bimodal", "filters=[spfx,bpf]", "particles=50", "runs=100"),
        ("plaza", *recording, "filters=[spfx,ekf]", "particles=128", "runs=1"),
    ):
        print(name)
        summary = study(out / name, *overrides)
        show(summary, "position_rmse", "velocity_rmse", "rmse_vs_exact", "anees", "lost")
    orbit = spf.load(out / "orbit").dataset.sel(step=[7, 18], state=["x", "y", "z"])
    squares = ((orbit["estimate"] - orbit["truth"]) ** 2).sum("state").mean("run")
    print("orbit at steps 7 and 18:", np.sqrt(squares.values.ravel()))
    print("its bound:", np.sqrt((orbit["bound_std"] ** 2).sum("state").values))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (first, paper, splitting, short, tracks)}
    if len(sys.argv) < 3 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*map(Path, sys.argv[2:]))
