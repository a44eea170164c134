"""A real satellite's orbit, from its tracking. `spf.orbits` does the work."""

import os
from collections.abc import Mapping, Sequence
from datetime import datetime

from numpy.typing import ArrayLike

from spf.orbits.tracking import Tracking

File = str | os.PathLike


def tracking(
    tdm: File | Sequence[File],
    stations: File,
    *,
    epoch: str | datetime | None = None,
    state: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    prior: File | None = None,
    frame: str = "EME2000",
    eop: File | None = None,
    gravity: int = 20,
    area_to_mass: float = 0.0,
    reflectivity: float = 1.3,
    drag: float = 2.2,
    drag_sigma: float = 1.5,
    process_noise: float = 0.0,
    estimate: Sequence[str] = (),
    acceleration_sigma: float = 1e-8,
    acceleration_noise: float = 4e-22,
    troposphere: str = "radio",
    round_trip: str | Mapping[str, str] = "auto",
    aberration: str | None = None,
    gate: float | None = 0.9999,
    satellite: str | None = None,
    skip_unusable: bool = False,
    every: float | None = None,
    until: str | datetime | None = None,
    simulate: bool = False,
) -> Tracking:
    """A real satellite, from a Tracking Data Message and a table of stations.

    The state is the position r and velocity v, in km and km/s, and any parameters that are
    estimated with them. Time is in seconds since the epoch.

        dv/dt = the Earth's gravity + the Sun's and Moon's + radiation pressure + drag + a + noise
        y = range, range rate or angle along the signal's path + troposphere + bias + noise

    - `tdm`: a CCSDS Tracking Data Message in text or XML, or a list of them.
    - `stations`: a table with each station's name, WGS-84 coordinates and noise.
    - `epoch`: the time of `state`, in UTC. If it is after the first measurement, the prior is
      propagated back to that.
    - `state`: the prior's mean: the position and the velocity at the epoch.
    - `sigma`: the prior's standard deviations: one for the position and one for the velocity, or
      six. A 6 × 6 matrix is its covariance.
    - `prior`: a CCSDS Orbit Parameter Message, in place of those three. `sigma` replaces its
      covariance. With none of the four, the prior covers any orbit up to the geostationary one, at
      the first measurement. That needs some angles.
    - `frame`: the frame of the states, "EME2000" or "GCRF".
    - `eop`: a table of the Earth's orientation. By default, the IERS's is taken from
      `astropy-iers-data`.
    - `gravity`: the degree and order of the EGM2008 gravity field, up to 20.
    - `area_to_mass`: the satellite's area over its mass, in m²/kg. With 0, there is no radiation
      pressure or drag.
    - `reflectivity`: the coefficient of radiation pressure.
    - `drag`: the drag coefficient. It is a state, unless it, `drag_sigma` or `area_to_mass` is 0.
    - `drag_sigma`: the prior standard deviation of the drag coefficient.
    - `process_noise`: the spectral density of white acceleration, in km²/s³.
    - `estimate`: further states. "acceleration" adds a, for a leak or a force that is left out, and
      "biases" adds each station's bias for each type of measurement.
    - `acceleration_sigma`: the prior standard deviation of a, in km/s².
    - `acceleration_noise`: the spectral density of the random walk of a, in km²/s⁵.
    - `troposphere`: "radio", "optical", or "none" for data that are corrected already.
    - `round_trip`: whether a two-way value is of the "whole" round trip or "half". "auto" decides
      by comparing it with predictions. A mapping sets it by type or by station, as in `{"range":
      "whole", "doppler": "half"}`.
    - `aberration`: for right ascension and declination whose message does not say: "uncorrected" if
      they are as solved against a star catalogue, or "corrected" if they are the true direction.
    - `gate`: the χ² probability beyond which a measurement is rejected, or None to keep them all.
    - `satellite`: the satellite to follow, if the message has several.
    - `skip_unusable`: whether to go on without records that cannot be used, with a warning.
    - `every`: add steps without measurements, so many seconds apart.
    - `until`: add a last step at this time in UTC, to predict.
    - `simulate`: whether to plan a campaign. The message then gives only the stations, types and
      times, and each run draws its truth from the prior.
    """
    given = dict(locals())
    from spf.orbits.campaign import campaign  # late, to keep `import spf` quick
    from spf.orbits.options import TrackingOptions

    return campaign(TrackingOptions.checked(**given))
