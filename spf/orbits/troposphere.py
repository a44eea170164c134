"""How the air delays and bends a signal. The sines of elevation may be a trace's symbols."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

# Mendes and others' (2002) mapping function FCULa: each term's constant, and its slopes in the
# temperature (°C), the cosine of the latitude, and the height (m).
MAPPING = (
    (12100.8e-7, 1729.5e-9, 319.1e-7, -1847.8e-11),
    (30496.5e-7, 234.6e-8, -103.5e-6, -185.6e-10),
    (6877.7e-5, 197.2e-7, -345.8e-5, 106.0e-9),
)
HORIZON = 0.002  # radians. Below it the effects level off, smoothly
FREEZING = 273.15


class Weather(NamedTuple):
    """Named as in a Tracking Data Message."""

    pressure: float  # hPa
    temperature: float  # K
    rhumidity: float  # %

    @classmethod
    def standard(cls, height: float) -> "Weather":
        """At so many metres."""
        temperature = 288.15 - 0.0065 * height
        return cls(1013.25 * (temperature / 288.15) ** 5.2559, temperature, 50.0)

    @property
    def vapour(self) -> float:
        """Its pressure in hPa, by Magnus's formula."""
        celsius = self.temperature - FREEZING
        return self.rhumidity / 100 * 6.1094 * math.exp(17.625 * celsius / (celsius + 243.04))


@dataclass(frozen=True)
class Troposphere:
    zenith_delay: float  # km
    refractivity: float  # n − 1 on the ground
    terms: tuple[float, ...]

    @classmethod
    def above(
        cls, latitude: float, height: float, weather: Weather, wavelength: float | None
    ) -> "Troposphere":
        """The height is in m. The wavelength is light's, in nm, or None for radio."""
        (pressure, temperature, _), vapour = weather, weather.vapour
        if wavelength is None:  # Saastamoinen (1972), and ITU-R P.453
            delay = 0.0022768 * (pressure + (1255 / temperature + 0.05) * vapour)
            refractivity = 77.6e-6 * (pressure + 4810 * vapour / temperature) / temperature
        else:  # Mendes and Pavlis (2004), and Edlén's dispersion
            waves = (1000 / wavelength) ** 2
            dry, wet = _dispersion(waves)
            delay = 0.002416579 * dry * pressure + 1e-4 * (5.316 * wet - 3.759 * dry) * vapour
            refractivity = 77.6e-6 * (1 + 0.00567 * waves) * pressure / temperature
        gravity = 1 - 0.00266 * math.cos(2 * latitude) - 2.8e-7 * height
        celsius, cosine = temperature - FREEZING, math.cos(latitude)
        terms = tuple(a + b * celsius + c * cosine + d * height for a, b, c, d in MAPPING)
        return cls(1e-3 * delay / gravity, refractivity, terms)

    def delay(self, sine: Any) -> Any:
        """In km, one way."""
        (a, b, c), sine = self.terms, _above_the_horizon(sine)
        return (
            self.zenith_delay * (1 + a / (1 + b / (1 + c))) / (sine + a / (sine + b / (sine + c)))
        )

    def refraction(self, elevation: Any) -> Any:
        """What is added to a true elevation: Sæmundsson's (1986) curve, scaled to this air."""
        elevation = _above_the_horizon(elevation)
        lifted = elevation + math.radians(math.radians(10.3)) / (elevation + math.radians(5.11))
        return self.refractivity * np.cos(lifted) / np.sin(lifted)


def _dispersion(waves: float) -> tuple[float, float]:
    """Of dry air and of vapour, at this square of the waves in a micrometre."""
    lines = (19990.975, 238.0185), (579.55174, 57.362)
    dry = sum(strength * (line + waves) / (line - waves) ** 2 for strength, line in lines) / 100
    wet = 295.235 + waves * (3 * 2.6422 + waves * (5 * -0.03238 + waves * 7 * 0.004028))
    return 0.99995995 * dry, 0.003101 * wet


def _above_the_horizon(angle: Any) -> Any:
    return (angle + np.sqrt(angle * angle + HORIZON**2)) / 2
