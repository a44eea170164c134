"""What a release offered keeps working."""

import json
import re
from pathlib import Path

import public_api
import pytest
import yaml
from paths import ROOT
from references import FILTERS

import spf

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize("snapshot", sorted(RELEASED.glob("*.json")), ids=lambda path: path.stem)
def test_every_released_call_still_binds(snapshot):
    today = public_api.signatures()
    for name, before in json.loads(snapshot.read_text()).items():
        if name in ("Results", "Tracking"):  # users get these, and never make them
            continue
        now = today[name]
        assert (before is None) == (now is None), name
        positional, keyword = (
            [[p for p in parameters or () if (p[1] == "KEYWORD_ONLY") == by_name]
             for parameters in (before, now)]
            for by_name in (False, True)
        )  # fmt: skip
        named = {parameter[0]: parameter for parameter in keyword[1]}
        pairs = [
            *zip(positional[0], positional[1][: len(positional[0])], strict=True),
            *((parameter, named[parameter[0]]) for parameter in keyword[0]),
        ]
        for was, has in pairs:  # one that was required may gain a default
            assert has == was or (was[2] is None and has[:2] == was[:2]), name
        added = [p for p in now or () if p[0] not in [was[0] for was in before]]
        assert all(default is not None for _, _, default in added), name


def test_the_reference_shows_every_public_name():
    assert set(spf.__all__) <= public_api.documented().keys()


def test_the_manual_says_what_each_filter_needs():
    needing = {}
    for name in FILTERS:
        for need in getattr(spf, name)().needs:
            needing.setdefault(need.what.lower(), set()).add(name)
    page = (ROOT / "docs" / "how-to" / "choosing-a-filter.md").read_text("utf-8")
    rows = re.findall(r"^\| (.*) \| (`.*) \|$", page, re.M)
    assert {what.lower(): set(re.findall(r"\w+", names)) for what, names in rows} == needing


@pytest.mark.parametrize("name", [n for n in spf.__all__ if isinstance(getattr(spf, n), type)])
def test_every_member_of_a_public_class_says_what_it_gives(name):
    owners = [owner for owner in getattr(spf, name).__mro__ if owner.__module__.startswith("spf.")]
    members = {
        key for owner in owners for key, value in vars(owner).items() if hasattr(value, "__get__")
    }
    for member in members:
        documented = any(vars(owner)[member].__doc__ for owner in owners if member in vars(owner))
        assert documented or member.startswith("_"), member


def test_the_citation_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == spf.__version__
