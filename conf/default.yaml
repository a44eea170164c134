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
table: {}  # how to read it, where that is in doubt: time, time_unit, missing, where...
out: null  # null: a dated folder in outputs/
redo: []  # filters to compute again in `out`, keeping the rest
exact: true  # compute the exact posterior, where that is possible
bound: true  # compute the posterior Cramér-Rao bound
smooth: false  # also estimate each step given all the data
report: true
store:
  covariance: true
lost:
  error: null  # of the last error's norm; null: the scenario's, or ten times the best filter's
  quantile: null  # of χ²: judge by the last NEES instead

hydra:  # either of these stands in for `out`
  run: {dir: ""}
  sweep: {dir: ""}
