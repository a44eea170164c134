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
    epoch: str | datetime,
    state: ArrayLike,
    sigma: ArrayLike,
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
    """A real satellite, from a Tracking Data Message, a table of stations and a rough state.

    The manual's page on real orbits has the options.
    """
    given = dict(locals())
    from spf.orbits.campaign import campaign  # late, to keep `import spf` quick
    from spf.orbits.options import Options

    return campaign(Options.checked(**given))
