name: lorenz96
options: {}
