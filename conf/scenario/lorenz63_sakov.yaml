name: lorenz63_sakov
options: {}
