# Every key of a study, with its default. The folders beside this file are Hydra's config groups.
defaults:
  - _self_
  - scenario: projectile
  - filters: [spfx, spf2, spf1, bpf, gpf, iekf]
  - executor: local
  - experiment: null

particles: 1000  # a count, a list of counts to run each particle filter with, or auto
runs: 100  # Monte Carlo runs: realizations of the scenario, which all the filters share; or auto
max_particles: 65536  # the limit of particles=auto
max_runs: 1024  # the limit of runs=auto
sequential:  # set by auto, so that its tests allow for all that it could have done
  candidates: null  # the filters and counts that it could have tried
  looks: null  # how often it could have looked at the results of each
tune:  # the budget of each tuned filter, at each of its particle counts
  trials: 24
  runs: 16  # in each trial; the study itself never sees these
burn_in: null  # the first steps, which pooled scores leave out; null: the scenario's
seed: 0
data: null  # a table of recorded measurements, or a list of tables, in place of simulated ones
table: {}  # how to read it, where that is in doubt: time, time_unit, missing, where...
out: null  # null: a dated folder in outputs/
redo: []  # filters to compute again in `out`, keeping the rest
exact: true  # compute the exact posterior, where that is possible
bound: true  # compute the posterior Cramér-Rao bound
smooth: false  # also estimate each step given all the data
report: true  # write report.html and its figures, as well as the tables
store:
  covariance: true  # keep each full covariance, as well as the standard deviations
lost:  # when a filter counts as having lost a run
  error: null  # a limit on the last error's norm; null: the scenario's, or ten times the best filter's
  quantile: null  # judge by the last NEES instead, against this quantile of χ²

hydra:  # either of these stands in for `out`
  run: {dir: ""}
  sweep: {dir: ""}
