# @package _global_
# SPF-1 and SPF-2 with domain splitting, beside SPF-X, SPF-2 and SIS-UKF. It takes about ten minutes on one core.
defaults:
  - override /filters: [spfx, spf2_split, spf1_split, spf2, sis_ukf]

particles: 1000
runs: 100
bound: false
executor:
  time_limit: 20  # a filter that has lost an orbit can take for ever to integrate

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario: range_only,range_mirror,wide_orbit
