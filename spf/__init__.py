"""The Scout Particle Filter, and the filters to compare it with.

The names in `__all__` are the public interface. To read the source, begin with `models` and
`filters`. Each package uses only those above it in this list:

- `base`, `jit`, `numerics`: arrays and errors, the kernel compiler, and linear algebra.
- `distributions`, `so3`: Gaussians, mixtures and particle sets; rotations.
- `tracing`, `integrators`: derivatives and Taylor maps of a user's functions; ODEs and SDEs.
- `geometry`: the spaces of states that hold rotations or angles.
- `models`: the prior, the dynamics and the sensors.
- `estimation`, `smoothing`: beliefs and tracks, and the smoothers.
- `compiled`, `filters`: whole runs in machine code, and the filters.
- `baselines`: the exact posterior and the Cramér-Rao bound.
- `fitting`: maximum likelihood and MCMC for a model's parameters.
- `tables`, `orbits`, `scenarios`: files of measurements, orbit determination, and test problems.
- `studies`: `study`, `load` and `infer`, which use the package `pipeline`.
"""

from spf import scenarios, so3
from spf.base.errors import FilterWarning, ModelError, NotApplicable
from spf.distributions.cloud import Cloud
from spf.distributions.finite_mixture import Mixture
from spf.distributions.gaussian import Gaussian
from spf.estimation.belief import Belief
from spf.estimation.errors import FilterError
from spf.estimation.track import Track
from spf.filters.base import Filter
from spf.filters.bootstrap import APF, BPF, RPF, SQMC
from spf.filters.ensemble import ETKF, EnGMF, EnKF
from spf.filters.gaussian_sum import GSF
from spf.filters.grid import Grid
from spf.filters.imm import IMM
from spf.filters.importance import GPF, MCFPF, SISEKF, SISGSF, SISUKF
from spf.filters.kalman import CKF, EKF, IEKF, IPLF, UKF
from spf.filters.moving_horizon import MHE
from spf.filters.progressive import PFPF, TPF
from spf.filters.scout.filter import LPF, SPF1, SPF2
from spf.filters.spfx.filter import SPFX
from spf.fitting.maximum_likelihood import Fit, fit
from spf.models.clutter import Clutter
from spf.models.dynamics import Continuous, Discrete, Simulator
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Likelihood, Sensor
from spf.models.switching import Switching
from spf.models.transition import Transition
from spf.orbits.tdm import read_tdm
from spf.studies import infer, load, study
from spf.tables.frame import read_table

__version__ = "0.9.0"

__all__ = [
    "APF",
    "BPF",
    "CKF",
    "EKF",
    "ETKF",
    "GPF",
    "GSF",
    "IEKF",
    "IMM",
    "IPLF",
    "LPF",
    "MCFPF",
    "MHE",
    "PFPF",
    "RPF",
    "SISEKF",
    "SISGSF",
    "SISUKF",
    "SPF1",
    "SPF2",
    "SPFX",
    "SQMC",
    "TPF",
    "UKF",
    "Belief",
    "Cloud",
    "Clutter",
    "Continuous",
    "Discrete",
    "EnGMF",
    "EnKF",
    "Filter",
    "FilterError",
    "FilterWarning",
    "Fit",
    "Gaussian",
    "Grid",
    "Likelihood",
    "Measurement",
    "Mixture",
    "Model",
    "ModelError",
    "NotApplicable",
    "Scenario",
    "Sensor",
    "Simulator",
    "Switching",
    "Track",
    "Transition",
    "fit",
    "infer",
    "load",
    "read_table",
    "read_tdm",
    "scenarios",
    "so3",
    "study",
]
