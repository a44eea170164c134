name: counts
options: {}
