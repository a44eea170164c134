# @package _global_
# The field's standard problems, with one table of filters by problems. It takes an hour or two on one core, mostly for wide_orbit.
defaults:
  - override /filters: [spfx, spf2, iekf, ukf, ckf, imm, enkf, etkf, engmf, pfpf, tpf, sqmc, rpf, bpf]

particles: 256
runs: 40
exact: false
bound: false
executor:
  time_limit: 20  # an ensemble that has lost an orbit can take for ever to integrate
store:
  covariance: false
filters:
  bpf: {particles: 20000, resample_below: 0.5}
  spf2: {particles: 1000}
  rpf: {particles: 4000}
  sqmc: {particles: 4096}
  enkf: {tune: {inflation: [1.0, 1.3]}}
  etkf: {tune: {inflation: [1.0, 1.3]}}
  ukf: {tune: {kappa: [0.0, 4.0]}}
tune: {trials: 12, runs: 8}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario: bearings_only,reentry,coordinated_turn,lorenz63,lorenz96,lorenz96_40,glint,range_mirror,terrain,wide_orbit,volatility,counts,manoeuvring,clutter
