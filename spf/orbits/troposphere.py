"""The troposphere's delay and refraction. An elevation may be one of the tracer's symbols."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

# Mendes and others' (2002) mapping function FCULa: each term's constant, and its factors on the
# temperature (°C), the cosine of the latitude, and the height (m).
MAPPING = (
    (12100.8e-7, 1729.5e-9, 319.1e-7, -1847.8e-11),
    (30496.5e-7, 234.6e-8, -103.5e-6, -185.6e-10),
    (6877.7e-5, 197.2e-7, -345.8e-5, 106.0e-9),
)
# ITU-R P.834: one over the bending is quadratic in the elevation, both in degrees. Each of its
# coefficients is quadratic in the height, in km.
RADIO_REFRACTION = (1.728, 0.1815, 0.01727), (0.5411, 0.06272, 0.008288), (0.03723, 0.01138, 0.0)
DEGREE = math.pi / 180
HORIZON = 0.002  # radians. Below it the effects level off, smoothly
FREEZING = 273.15


class Weather(NamedTuple):
    """The weather at a station, with the names of a Tracking Data Message."""

    pressure: float  # hPa
    temperature: float  # K
    rhumidity: float  # %

    @classmethod
    def standard(cls, height: float) -> "Weather":
        """The standard atmosphere at a height in metres, with 50 % humidity."""
        temperature = 288.15 - 0.0065 * height
        return cls(1013.25 * (temperature / 288.15) ** 5.2559, temperature, 50.0)

    @property
    def vapour(self) -> float:
        """The pressure of water vapour in hPa, by Magnus's formula."""
        celsius = self.temperature - FREEZING
        return self.rhumidity / 100 * 6.1094 * math.exp(17.625 * celsius / (celsius + 243.04))


@dataclass(frozen=True)
class Troposphere:
    """The air above a station, for radio or for light."""

    latitude: float
    height: float  # m
    weather: Weather
    wavelength: float | None  # light's, in nm, or None for radio

    def delay(self, sine: Any) -> Any:
        """The one-way delay in km, given the sine s of the elevation.

            delay = zenith delay × (1 + a / (1 + b / (1 + c))) / (s + a / (s + b / (s + c)))

        The mapping function is that of Mendes et al. (2002). The zenith delay is Saastamoinen's
        (1972) for radio, and that of Mendes and Pavlis (2004) for light.
        """
        celsius, cosine = self.weather.temperature - FREEZING, math.cos(self.latitude)
        a, b, c = (k + t * celsius + p * cosine + h * self.height for k, t, p, h in MAPPING)
        sine, zenith = _above_the_horizon(sine), self._zenith_delay()
        return zenith * (1 + a / (1 + b / (1 + c))) / (sine + a / (sine + b / (sine + c)))

    def refraction(self, elevation: Any) -> Any:
        """The angle by which refraction raises a true elevation, in radians."""
        degrees = _above_the_horizon(elevation) / DEGREE
        if self.wavelength is None:
            km = self.height / 1000
            a, b, c = (k + km * (h + km * hh) for k, h, hh in RADIO_REFRACTION)
            return DEGREE / (a + degrees * (b + degrees * c))
        # Sæmundsson's (1986) curve, scaled to this air's refractivity at this wavelength.
        pressure, temperature, _ = self.weather
        refractivity = 77.6e-6 * (1 + 5670 / self.wavelength**2) * pressure / temperature
        apparent = (degrees + 10.3 / (degrees + 5.11)) * DEGREE
        return refractivity * np.cos(apparent) / np.sin(apparent)

    def _zenith_delay(self) -> float:
        (pressure, temperature, _), vapour = self.weather, self.weather.vapour
        if self.wavelength is None:  # Saastamoinen (1972)
            metres = 0.0022768 * (pressure + (1255 / temperature + 0.05) * vapour)
        else:  # Mendes and Pavlis (2004)
            dry, wet = _dispersion((1000 / self.wavelength) ** 2)
            metres = 0.002416579 * dry * pressure + 1e-4 * (5.316 * wet - 3.759 * dry) * vapour
        return 1e-3 * metres / (1 - 0.00266 * math.cos(2 * self.latitude) - 2.8e-7 * self.height)


def _dispersion(k2: float) -> tuple[float, float]:
    """The dispersion factors of dry air and of water vapour, for a squared wavenumber in 1/µm²."""
    lines = (19990.975, 238.0185), (579.55174, 57.362)
    dry = sum(strength * (line + k2) / (line - k2) ** 2 for strength, line in lines) / 100
    wet = 295.235 + k2 * (3 * 2.6422 + k2 * (5 * -0.03238 + k2 * 7 * 0.004028))
    return 0.99995995 * dry, 0.003101 * wet


def _above_the_horizon(angle: Any) -> Any:
    """A smooth form of max(angle, 0)."""
    return (angle + np.sqrt(angle * angle + HORIZON**2)) / 2
