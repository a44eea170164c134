name: lorenz96_sakov
options: {}
