"""The five problems of Servadio (2024), arXiv 2408.10454."""

from spf.scenarios.bimodal import bimodal
from spf.scenarios.orbit import orbit
from spf.scenarios.projectile import projectile
from spf.scenarios.static import range_angle, range_only

__all__ = ["bimodal", "orbit", "projectile", "range_angle", "range_only"]
