name: wide_orbit
options: {}
