defaults:
  - _self_
  - scenario: projectile
  - filters: [spfx, spf2, spf1, bpf, gpf, iekf]
  - executor: local
  - experiment: null

particles: 1000  # a number or a list
runs: 100
seed: 0
data: null  # a table of recorded measurements, in place of simulated ones
out: null  # null: a dated folder in outputs/
exact: true  # compute the exact posterior, where that is possible
bound: true  # compute the posterior Cramér-Rao bound
report: true
store:
  covariance: true
lost:
  quantile: 0.999999  # of χ², for the last NEES
  error: null  # or a threshold on the last error's norm, in its place

hydra:  # either of these stands in for `out`
  run: {dir: ""}
  sweep: {dir: ""}
