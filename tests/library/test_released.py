"""What a release offered keeps working."""

import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas
import pytest
import yaml

import spf
from spf.exact import exact_posterior

RELEASED = Path(__file__).parent / "released"
PUBLIC = runpy.run_path(Path(__file__).parents[2] / "scripts" / "public_api.py")


@pytest.mark.parametrize("snapshot", sorted(RELEASED.glob("*.json")), ids=lambda path: path.stem)
def test_every_released_call_still_binds(snapshot):
    today = PUBLIC["signatures"]()
    for name, before in json.loads(snapshot.read_text()).items():
        now = today[name]
        assert (before is None) == (now is None), name
        positional, keyword = (
            [[p for p in parameters or () if (p[1] == "KEYWORD_ONLY") == by_name]
             for parameters in (before, now)]
            for by_name in (False, True)
        )  # fmt: skip
        for was, has in zip(positional[0], positional[1][: len(positional[0])], strict=True):
            assert has == was or (was[2] is None and has[:2] == was[:2]), name
        assert all(parameter in keyword[1] for parameter in keyword[0]), name
        added = [p for p in now or () if p[0] not in [was[0] for was in before]]
        assert all(default is not None for _, _, default in added), name


@pytest.mark.parametrize("saved", sorted(RELEASED.glob("*.pickle")), ids=lambda path: path.stem)
def test_a_releases_pickles_load_and_carry_on(saved):
    scenario, orbit, filters, beliefs, track = pickle.loads(saved.read_bytes())
    model, rng = scenario.model, np.random.default_rng(0)
    today = spf.EKF().run(model, [3.0, 1.0])
    pandas.testing.assert_frame_equal(
        today.to_pandas()[list(track.to_pandas())], track.to_pandas(), rtol=1e-12
    )
    np.testing.assert_allclose(today.covariance, track.to_xarray()["covariance"], rtol=1e-12)
    assert np.isfinite(spf.UKF().run(orbit, np.full((1, 3), np.nan), [60]).estimate).all()
    exact = exact_posterior(model, [3.0, 1.0], None)
    for filter, belief in zip(filters, beliefs, strict=True):
        after = filter.step(model, belief, [1.0], 2, rng).estimate
        if type(filter) is spf.EKF:
            assert after == pytest.approx(track.estimate[1])
        else:
            assert after == pytest.approx(exact.mean[1], abs=exact.covariance[1, 0, 0] ** 0.5)


def test_the_manual_shows_todays_interface():
    for path, text in PUBLIC["pages"]().items():
        assert path.read_text("utf-8") == text, "run python scripts/public_api.py docs"
    shown = {*" ".join(PUBLIC["SECTIONS"].values()).split(), *PUBLIC["FILTERS"], "scenarios"}
    assert shown == {*spf.__all__, *PUBLIC["RETURNED"]}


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
    citation = yaml.safe_load((Path(__file__).parents[2] / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == spf.__version__
