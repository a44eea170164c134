# @package _global_
# Standard problems at their full length, with little or no process noise. It takes an hour or more on one core.
defaults:
  - override /filters: [spfx, spf2, ukf, etkf, rpf]

particles: 256
runs: 20
exact: false
bound: false
store:
  covariance: false
filters:
  spf2: {particles: 1000}
  rpf: {particles: 4000}
  etkf: {particles: 40, tune: {inflation: [1.0, 1.5]}}
tune: {trials: 8, runs: 4}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario: lorenz63_sakov,lorenz96_bocquet,lorenz96_sakov,lorenz96_sparse,odometry_circle,unknown_constants,long_bearings
