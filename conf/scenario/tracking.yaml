# A real satellite: docs/orbits.md lists the options.
name: tracking
options: {}
