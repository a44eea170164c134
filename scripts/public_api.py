"""The public interface, as the manual shows it and as the tests hold later releases to it.

python scripts/public_api.py docs         rewrite docs/reference.md, and the filters' needs
python scripts/public_api.py signatures   print them, for tests/manual/released/VERSION.json
"""

import inspect
import json
import re
import sys
from pathlib import Path

import spf
from pipeline.api.results import Results
from spf.orbits.tracking import Tracking

DOCS = Path(__file__).parents[1] / "docs"
RETURNED = {"Results": Results, "Tracking": Tracking}  # users get these, and never make them
MEMBERS = {
    "Belief": "estimate covariance particles weights psi replace",
    "Cloud": "mean cov gaussian psi reweighted moved wrapped sample",
    "Filter": "run smooth trajectories start step predict update predict_and_update",
    "Gaussian": "cov std sample log_density whiten",
    "Measurement": "log_likelihood weigh function linearize errors nis noise",
    "Mixture": "mean gaussian sample log_density",
    "Results": "verdict summary warnings report",
    "Scenario": "realize",
    "Track": "std plot to_pandas to_xarray",
    "Tracking": "residuals write_oem",
    "Transition": "sample function noise __call__ linearize over",
}
SECTIONS = {
    "Models": "Model Gaussian Mixture Discrete Continuous Simulator Sensor Likelihood Scenario",
    "Running a filter": "Filter Track Belief",
    "Fitting": "fit Fit infer",
    "Studies": "study load Results read_table",
    "Orbits": "read_tdm Tracking",
    "Writing a filter": "Cloud Transition Measurement",
    "Errors": "ModelError NotApplicable FilterError FilterWarning",
}
FILTERS = [
    name for name in spf.__all__ if spf.Filter in getattr(getattr(spf, name), "__mro__", ())[1:]
]


def named(name):
    return RETURNED.get(name) or getattr(spf, name)


def parameters(member):
    """None for what is not called."""
    if not callable(member):
        return None
    try:
        return [p for p in inspect.signature(member).parameters.values() if p.name != "self"]
    except ValueError:  # an exception that takes what its base does
        return []


def signatures():
    found = {f"scenarios.{name}": getattr(spf.scenarios, name) for name in spf.scenarios.__all__}
    for name in set(spf.__all__) - {"scenarios"} | RETURNED.keys():
        cls = named(name)
        found[name] = cls
        found |= {f"{name}.{m}": getattr(cls, m) for m in MEMBERS.get(name, "").split()}
    return {
        name: (given := parameters(member))
        and [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in given
        ]
        for name, member in sorted(found.items())
    }


def call(name, member):
    if (given := parameters(member)) is None:
        return name
    return name + str(inspect.Signature([p.replace(annotation=p.empty) for p in given]))


def cell(member):
    return " ".join(inspect.getdoc(member).split()).replace("|", r"\|")


def reference():
    lines = [
        "# Reference",
        "",
        "The library's public names, from their docstrings. A model has n states and m measured",
        "components, and a batch of N states is an (n, N) array.",
    ]
    for title, names in SECTIONS.items():
        lines += ["", f"## {title}"]
        for name in names.split():
            cls = named(name)
            heading = f"`{call(name, cls)}`\n\n" * bool(parameters(cls) and name not in RETURNED)
            lines += ["", f"### {name}", "", heading + inspect.getdoc(cls)]
            if members := MEMBERS.get(name, "").split():
                lines += ["", "| Member | Gives |", "|---|---|"]
                lines += [
                    f"| `{call(m, getattr(cls, m))}` | {cell(getattr(cls, m))} |" for m in members
                ]
    lines += [
        "",
        "## Filters",
        "",
        "[Choosing a filter](choosing-a-filter.md) has the settings.",
        "",
    ]
    lines += ["| Class | What it is | With these defaults, it needs |", "|---|---|---|"]
    for name in FILTERS:
        cls = named(name)
        wanted = "; ".join(need.what for need in cls().needs) or "–"
        lines.append(f"| `{call(name, cls)}` | {cell(cls)} | {wanted} |")
    lines += ["", "## Scenarios", "", "| In `spf.scenarios` | |", "|---|---|"]
    lines += [
        f"| `{call(name, make)}` | {cell(make)} |"
        for name, make in ((name, getattr(spf.scenarios, name)) for name in spf.scenarios.__all__)
    ]
    return "\n".join(lines) + "\n"


def needs():
    """The table of what the filters need with their default settings."""
    needing = {}
    for name in FILTERS:
        for need in getattr(spf, name)().needs:
            needing.setdefault(need.what[0].upper() + need.what[1:], []).append(f"`{name}`")
    rows = [f"| {what} | {', '.join(names)} |\n" for what, names in needing.items()]
    return "| Need | Filters |\n|---|---|\n" + "".join(rows)


def pages():
    choosing = DOCS / "choosing-a-filter.md"
    text = re.sub(r"\| Need \|.*\n(\|.*\n)*", lambda _: needs(), choosing.read_text("utf-8"))
    return {DOCS / "reference.md": reference(), choosing: text}


if __name__ == "__main__":
    if sys.argv[1:] == ["docs"]:
        for path, text in pages().items():
            path.write_text(text, "utf-8")
    elif sys.argv[1:] == ["signatures"]:
        rows = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items()]
        print("{", ",\n".join(rows), "}", sep="\n")
    else:
        sys.exit(__doc__)
