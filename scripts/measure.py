"""Measures every figure in the README and the manual, and draws their pictures again.

python scripts/measure.py DATA [PART...] [--out FOLDER]

DATA is the folder of the recordings kitti, lageos2, nile, plaza2 and w3b. Each part writes its
tables to PART.txt, under the names of the pages that show them. A part that has its file is
skipped, so the command carries on where it stopped. It takes about four hours. Use an idle machine.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import spf

SCRIPTS = Path(__file__).resolve().parent
# Each part's script with its arguments, and the pages that show its figures.
PARTS = {
    "first": ("benchmark/studies.py first {out}", "README.md"),
    "paper": ("benchmark/studies.py paper {out}", "README.md results/paper.md"),
    "splitting": ("benchmark/studies.py splitting {out}", "README.md results/benchmarks.md"),
    "short": ("benchmark/studies.py short {out}", "results/benchmarks.md"),
    "tracks": ("benchmark/studies.py tracks {out} {data}/plaza2", "methods/spfx.md"),
    "long_runs": ("benchmark/long_runs.py", "README.md results/benchmarks.md"),
    "references": ("benchmark/benchmarks.py", "results/benchmarks.md"),
    "vehicles": ("benchmark/vehicles.py {data}/kitti", "results/benchmarks.md results/speed.md"),
    "tracking": ("benchmark/tracking.py", "results/benchmarks.md"),
    "accuracy": (
        "benchmark/accuracy.py {data}/nile/nile.csv",
        "methods/spfx.md methods/scout-filter.md",
    ),
    "ablations": ("benchmark/ablations.py", "methods/spfx.md"),
    "fitting": ("benchmark/fitting.py {data}/plaza2", "methods/smoothing.md methods/fitting.md"),
    "orbits": ("benchmark/orbits.py {data}/w3b {data}/lageos2", "methods/orbits.md"),
    "verdicts": ("benchmark/verdicts.py", "methods/verdict.md"),
    "auto": ("benchmark/auto.py", "how-to/sizing.md"),
    "speed": ("benchmark/speed.py", "README.md results/speed.md"),
    "pipeline": ("benchmark/pipeline_costs.py", "results/speed.md"),
    "pictures": ("manual_figures.py", "figures/"),
}


def measure(part, data, out):
    """Run one part, and tell whether it succeeded. Only then does its file get its name."""
    (command, pages), draft = PARTS[part], out / f"{part}.part"
    script, *arguments = (word.format(data=data, out=out) for word in command.split())
    with draft.open("w", encoding="utf-8") as file:
        print(f"spf {spf.__version__}, for {pages}\n", file=file, flush=True)
        ended = subprocess.run([sys.executable, SCRIPTS / script, *arguments], stdout=file)
    if ended.returncode == 0:
        draft.replace(draft.with_suffix(".txt"))
    return ended.returncode == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help=f"all by default: {', '.join(PARTS)}")
    parser.add_argument("--out", type=Path, default=Path("outputs", f"figures-{spf.__version__}"))
    given = parser.parse_intermixed_args()
    if unknown := set(given.parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()}. There are {', '.join(PARTS)}")
    if not given.data.is_dir():
        parser.error(f"{given.data} is not a folder")
    given.out.mkdir(parents=True, exist_ok=True)
    failed = []
    for part in given.parts or PARTS:
        print(path := given.out / f"{part}.txt", flush=True)
        if not path.exists() and not measure(part, given.data.resolve(), given.out.resolve()):
            failed.append(part)
    sys.exit(f"These parts failed: {', '.join(failed)}" if failed else 0)
