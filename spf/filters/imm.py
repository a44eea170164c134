"""The interacting multiple model filter."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.compiled.equations import NotCompiled
from spf.compiled.imm import with_modes
from spf.compiled.run import CompiledRun
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.protocols import Density
from spf.estimation.belief import Belief
from spf.estimation.modes import mixed_innovation, mixing
from spf.filters.base import Filter, Generator
from spf.filters.kalman import CKF, EKF, IEKF, IPLF, UKF
from spf.filters.needs import Need
from spf.filters.presentation import INDIGO, Presentation
from spf.geometry.space import Space
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.series import Series
from spf.models.switching import SwitchingTransition
from spf.models.transition import Transition
from spf.numerics.elementary import log
from spf.smoothing.imm import IMMPass
from spf.smoothing.rauch_tung_striebel import RTSStep

_BY_NAME = {"ekf": EKF, "iekf": IEKF, "ukf": UKF, "ckf": CKF, "iplf": IPLF}


@dataclass(frozen=True, kw_only=True)
class IMM(Filter):
    """Interacting multiple model filter (Blom and Bar-Shalom, 1988), for `Switching` dynamics.

    It keeps a Gaussian N(mᵢ, Pᵢ) and a probability μᵢ for each mode. With the chain's pᵢⱼ,

        mix        cⱼ = Σᵢ μᵢ pᵢⱼ        Gaussian j ← the moments of Σᵢ (μᵢ pᵢⱼ / cⱼ) N(mᵢ, Pᵢ)
        filter     a Kalman filter moves Gaussian j by mode j, and updates it
        weigh      μⱼ ∝ cⱼ p(y | mode j)

    In `Clutter`, each update is a probabilistic data association (Houles and Bar-Shalom, 1989).
    On a model without modes it is just its Kalman filter.

    - `filter`: that Kalman filter, such as `spf.UKF()`, or its name in a study, such as "ukf".
    """

    _presentation = Presentation(
        "IMM",
        INDIGO,
        "X",
        "-.",
        source="H. A. P. Blom and Y. Bar-Shalom, The interacting multiple model algorithm for "
        "systems with Markovian switching coefficients, IEEE Transactions on Automatic Control "
        "33(8), 1988.",
    )
    serves_modes = True

    filter: EKF | str = "ekf"
    _kalman: EKF = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        given = self.filter
        if not (isinstance(given, EKF) or (isinstance(given, str) and given.lower() in _BY_NAME)):
            raise InputError(
                f"`filter` must be a Kalman filter, such as spf.UKF(), or one of {list(_BY_NAME)}, "
                f"not {given!r}"
            )
        vars(self)["_kalman"] = _BY_NAME[given.lower()]() if isinstance(given, str) else given

    @property
    def needs(self) -> Sequence[Need]:
        return self._kalman.needs

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        if not isinstance(transition, SwitchingTransition):
            return self._kalman.predict(belief, transition, rng)
        components = _by_mode(belief).components
        predicted, origins = mixing(transition.chain, belief.modes)
        mixed = (GaussianMixture.from_weights(own, components).gaussian for own in origins)
        moved = [
            self._kalman.predict(belief.replace(density=part), move, rng)
            for part, move in zip(mixed, transition.moves, strict=True)
        ]
        return _joined(belief, moved, predicted, transition.space)

    def update(self, belief: Belief, measurement: Measurement, rng: Generator) -> Belief:
        if belief.modes is None:
            return self._kalman.update(belief, measurement, rng)
        updated = [
            self._kalman.update(belief.replace(density=part), measurement, rng)
            for part in _by_mode(belief).parts
        ]
        logs = log(belief.modes) + np.array([each.log_likelihood for each in updated])
        weighed = Cloud(np.zeros((0, len(logs))), logs)
        return _joined(belief, updated, weighed.weights, belief.memory).replace(
            log_likelihood=weighed.log_evidence + float(log(1.0 * len(logs))),
            nis=mixed_innovation(belief.modes, [each.nis for each in updated]),
        )

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        return Belief(model.start, model.prior.gaussian, memory=model.space.in_chart)

    def _compile(self, model: Model, series: Series) -> CompiledRun:
        method = vars(type(self._kalman)).get("_compiled")
        if type(self) is not IMM or method is None:
            raise NotCompiled("the steps of a subclass are written in Python")
        return CompiledRun(
            self._kalman, with_modes(method) if model.modes else method, model, series
        )

    def _with_modes(self, belief: Belief) -> tuple[Density, Array]:
        return (mixture := _by_mode(belief)), np.arange(mixture.count)

    def _backward(self, history: Any) -> Any:
        return IMMPass(history) if history.model.modes else self._kalman._backward(history)

    def _rts_step(self, state: Gaussian, transition: Transition) -> RTSStep:
        return self._kalman._rts_step(state, transition)


def _by_mode(belief: Belief) -> GaussianMixture:
    """A component for each mode. Any other density, such as the prior, holds in all of them."""
    density, modes = belief.density, belief.modes
    assert modes is not None
    if isinstance(density, GaussianMixture) and density.count == len(modes):
        return density
    whole = density if type(density) is Gaussian else Gaussian(density.mean, density.cov)
    return GaussianMixture.from_parts(modes, [whole] * len(modes))


def _joined(belief: Belief, by_mode: list[Belief], modes: Array, space: Space) -> Belief:
    mixture = GaussianMixture.from_parts(modes, [each.density for each in by_mode])
    if space.angles:
        means = space.about_mean(mixture.means, modes)
        mixture = GaussianMixture.from_weights(modes, mixture.components._replace(means=means))
    causes = reduce(or_, (each.causes for each in by_mode))
    return belief.replace(density=mixture, modes=modes).flagged(causes)
