"""A filter's label, line and source come from its class and its packaged config."""

import pytest

import spf
from pipeline.config import catalogue
from pipeline.config.presentation import labels_of, packaged_presentation, source_of


@pytest.mark.parametrize("name", catalogue.names("filters"))
def test_each_packaged_filter_has_its_own_label_and_a_source(name):
    section = catalogue.read(f"filters/{name}")[name]
    assert "_presentation" in vars(getattr(spf, section["class"]))
    assert source_of(name, section)
    assert "(" not in labels_of({each: {} for each in catalogue.names("filters")})[name]


def test_a_variant_overrides_only_what_its_config_says():
    variant = packaged_presentation("spf2_paper", {"class": "SPF2"})
    assert (variant.label, variant.dashes) == ("SPF-2 as published", "--")
    assert variant.colour == packaged_presentation("spf2", {"class": "SPF2"}).colour


def test_a_users_filter_does_not_pass_for_a_packaged_one():
    class EKF(spf.EKF):
        pass

    filters = {"ekf": EKF(), "ukf": spf.CKF(), "ckf": spf.CKF()}
    results = spf.study(spf.scenarios.range_angle(), filters, runs=2, exact=False, bound=False)
    assert results.summary["label"].tolist() == ["ekf", "ukf", "CKF"]
    assert source_of("ekf", {"class": "EKF", "path": "mine.py"}) is None
    assert "Cubature" in source_of("ukf", {"class": "CKF"})
