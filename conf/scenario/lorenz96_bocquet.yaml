name: lorenz96_bocquet
options: {}
