"""The five problems of Servadio (2024), arXiv 2408.10454, and the field's standard ones.

Those follow the papers that they name in kind, with parameters and shorter horizons of their own.
"""

from spf.scenarios.bimodal import bimodal
from spf.scenarios.chaos import lorenz63, lorenz96, lorenz96_40
from spf.scenarios.navigation import terrain, wide_orbit
from spf.scenarios.orbit import orbit
from spf.scenarios.projectile import projectile
from spf.scenarios.series import counts, volatility
from spf.scenarios.static import range_angle, range_only
from spf.scenarios.targets import bearings_only, coordinated_turn, glint, range_mirror, reentry
from spf.scenarios.tracking import tracking

__all__ = [
    "bearings_only",
    "bimodal",
    "coordinated_turn",
    "counts",
    "glint",
    "lorenz63",
    "lorenz96",
    "lorenz96_40",
    "orbit",
    "projectile",
    "range_angle",
    "range_mirror",
    "range_only",
    "reentry",
    "terrain",
    "tracking",
    "volatility",
    "wide_orbit",
]
