"""The one name that a filter has on the terminal, on the page and in every figure."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

BUILT_IN = {
    "spf1": "SPF-1",
    "spf2": "SPF-2",
    "spf2_gpf": "SPF-2/GPF",
    "spf1_paper": "SPF-1 as published",
    "spf2_paper": "SPF-2 as published",
    "spfx": "SPF-X",
    "sis_ekf": "SIS-EKF",
    "sis_gsf": "SIS-GSF",
    "sis_ukf": "SIS-UKF",
    "grid": "Grid",
    "enkf": "EnKF",
    "engmf": "EnGMF",
    "pfpf": "PF-PF",
    **{name: name.upper() for name in ("apf", "bpf", "gpf", "lpf", "mcfpf", "rpf")},
    **{name: name.upper() for name in ("ekf", "iekf", "ukf", "ckf", "gsf", "etkf", "sqmc", "tpf")},
}


def labels_of(filters: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """From each filter's section of a config. Two that would look alike also show their names."""
    labels = {
        k: str(settings.get("label") or BUILT_IN.get(k, k)) for k, settings in filters.items()
    }
    uses = Counter(labels.values())
    return {k: label if uses[label] == 1 else f"{label} ({k})" for k, label in labels.items()}
