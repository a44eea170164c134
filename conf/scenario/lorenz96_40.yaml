name: lorenz96_40
options: {}
