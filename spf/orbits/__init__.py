"""Orbit determination, from a tracking file to an ephemeris. Units are km, s and rad.

Begin with `campaign`, which builds the scenario, a `tracking.Tracking`, from these parts:

- Input: `options`, `stations`, and `tdm`, which parses the message in a syntax of `ccsds`.
  `channels` interprets its metadata, `observations` collects its records, `schedule` makes steps
  of them, and `ambiguities` resolves round trips and range moduli against `predictions`.
- The prior: from the options, from an `opm`, or else by `first_orbit`.
- Dynamics: `state_vector` lists the states, and `dynamics` moves them with the `propagator`, under
  the `forces` and `gravity`.
- Sensors: `station_measure`, with the light time in `signals` and the `troposphere`.
- Reference frames and time scales: `sky`, `orientation` and `times`.

`oem` writes the result. No filter knows of this package.
"""
