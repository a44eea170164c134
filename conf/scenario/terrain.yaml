name: terrain
options: {}
