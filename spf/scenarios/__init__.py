"""Ready-made problems to compare filters on. Each function returns a `Scenario`.

Five are from the paper on the Scout Particle Filter (Servadio, 2024, arXiv 2408.10454):
`range_angle`, `range_only`, `projectile`, `bimodal` and `orbit`. `tracking` builds a scenario from
a real satellite's tracking data. Seven are long runs, of which five have their papers' settings.
The rest are standard problems of the field. They follow the papers that they name in kind, with
parameters and shorter horizons of their own.

In the equations, x′ is the next state, y the measurement, and N(m, P) a Gaussian of covariance P.
An RMSE to expect is that of a reference filter which is close to optimal.
"""

from spf.scenarios.chaos import lorenz63, lorenz96, lorenz96_40
from spf.scenarios.hypotheses import clutter, manoeuvring
from spf.scenarios.long_runs import (
    long_bearings,
    lorenz63_sakov,
    lorenz96_bocquet,
    lorenz96_sakov,
    lorenz96_sparse,
    odometry_circle,
    unknown_constants,
)
from spf.scenarios.low_orbit import orbit
from spf.scenarios.navigation import terrain, wide_orbit
from spf.scenarios.real_orbit import tracking
from spf.scenarios.series import bimodal, counts, volatility
from spf.scenarios.static import range_angle, range_only
from spf.scenarios.targets import (
    bearings_only,
    coordinated_turn,
    glint,
    projectile,
    range_mirror,
    reentry,
)
from spf.scenarios.vehicles import attitude, inertial

__all__ = [
    "attitude",
    "bearings_only",
    "bimodal",
    "clutter",
    "coordinated_turn",
    "counts",
    "glint",
    "inertial",
    "long_bearings",
    "lorenz63",
    "lorenz63_sakov",
    "lorenz96",
    "lorenz96_40",
    "lorenz96_bocquet",
    "lorenz96_sakov",
    "lorenz96_sparse",
    "manoeuvring",
    "odometry_circle",
    "orbit",
    "projectile",
    "range_angle",
    "range_mirror",
    "range_only",
    "reentry",
    "terrain",
    "tracking",
    "unknown_constants",
    "volatility",
    "wide_orbit",
]
