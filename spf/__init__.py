"""The Scout Particle Filter and its rivals. The names in `__all__` are the public interface."""

from spf import scenarios
from spf.belief import Belief
from spf.densities.cloud import Cloud
from spf.densities.finite_mixture import Mixture
from spf.densities.gaussian import Gaussian
from spf.dynamics import Continuous, Discrete, Simulator
from spf.errors import FilterError, FilterWarning, ModelError, NotApplicable
from spf.filters.base import Filter
from spf.filters.bootstrap import APF, BPF, RPF, SQMC
from spf.filters.ensemble import ETKF, EnGMF, EnKF
from spf.filters.gaussian_sum import GSF
from spf.filters.grid import Grid
from spf.filters.importance import GPF, MCFPF, SISEKF, SISGSF, SISUKF
from spf.filters.kalman import CKF, EKF, IEKF, UKF
from spf.filters.progressive import PFPF, TPF
from spf.filters.scout.filter import LPF, SPF1, SPF2
from spf.filters.spfx.filter import SPFX
from spf.fitting.maximum import Fit, fit
from spf.fitting.posterior import infer
from spf.measurement import Measurement
from spf.model import Model
from spf.orbits.tdm import read_tdm
from spf.scenario import Scenario
from spf.sensor import Likelihood, Sensor
from spf.studies import load, study
from spf.tables.frame import read_table
from spf.track import Track
from spf.transition import Transition

__version__ = "0.6.0"

__all__ = [
    "APF",
    "BPF",
    "CKF",
    "EKF",
    "ETKF",
    "GPF",
    "GSF",
    "IEKF",
    "LPF",
    "MCFPF",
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
    "Track",
    "Transition",
    "fit",
    "infer",
    "load",
    "read_table",
    "read_tdm",
    "scenarios",
    "study",
]
