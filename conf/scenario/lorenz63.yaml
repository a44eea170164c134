name: lorenz63
options: {}
