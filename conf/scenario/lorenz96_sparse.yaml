name: lorenz96_sparse
options: {}
