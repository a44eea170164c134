"""The public signatures. When a version is released, record them:

python tests/library/signatures.py > tests/library/released/VERSION.json
"""

import inspect
import json

import spf


def describe(member):
    """[name, kind, default] for each parameter; None for what is not called."""
    if not callable(member):
        return None
    try:
        parameters = inspect.signature(member).parameters.values()
    except ValueError:  # an exception that takes what its base does
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
        if p.name != "self"
    ]


# The members that the manual of release 0.1.0 describes. Later ones are in docs/reference.md.
MEMBERS = {
    "Belief": "replace estimate covariance particles weights psi",
    "Cloud": "mean cov gaussian psi reweighted moved wrapped sample",
    "Filter": "run start step predict update",
    "Gaussian": "cov std sample log_density whiten",
    "Scenario": "realize",
    "Track": "std to_xarray",
}


def signatures():
    found = {}
    for name in set(spf.__all__) - {"scenarios"}:
        cls = getattr(spf, name)
        found[f"{name} in {cls.__module__}"] = describe(cls)  # pickles name the module
        for member in MEMBERS.get(name, "").split():
            found[f"{name}.{member}"] = describe(getattr(cls, member))
    for name in spf.scenarios.__all__:
        found[f"scenarios.{name}"] = describe(getattr(spf.scenarios, name))
    return dict(sorted(found.items()))


if __name__ == "__main__":
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items()]
    print("{", ",\n".join(lines), "}", sep="\n")
