"""From a tracking file to an ephemeris. No filter knows of this. Units are km, s and rad.

`tdm` reads the file and `readings` says what its records measure. `motion` moves the satellite
under `forces`, and `network` is the sensor; both see the Earth, Sun and Moon through `sky`.
`ambiguities` resolves round trips and moduli against `predictions`. `campaign` joins them all in
a scenario, and `oem` writes the orbit.
"""
