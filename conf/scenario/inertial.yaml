name: inertial
options: {}
