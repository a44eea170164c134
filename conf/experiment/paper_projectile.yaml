# @package _global_
# The paper's projectile. spfx and iekf are not from the paper.
defaults:
  - override /scenario: projectile
  - override /filters: [bpf, apf, gpf, spf1_paper, spf2_paper, spf1, spf2, spfx, iekf]

particles: [1000, 10000]
runs: 1000
