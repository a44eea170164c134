# A real satellite: docs/reference/orbits.md lists the options.
name: tracking
options: {}
