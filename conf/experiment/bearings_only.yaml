# @package _global_
# A first study: a target that passes close to a sensor of bearings, where no Gaussian will do.
defaults:
  - override /scenario: bearings_only
  - override /filters: [spfx, spf2, spf2_gpf, mhe, ukf, bpf]

particles: 1000
runs: 50
