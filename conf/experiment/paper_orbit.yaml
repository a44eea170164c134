# @package _global_
# The paper's orbit determination. spfx and iekf are not from the paper.
defaults:
  - override /scenario: orbit
  - override /filters: [bpf, apf, gpf, spf2_paper, spf2_gpf, spfx, iekf]

particles: 1000
runs: 200
filters:
  spf2_paper:
    switch: true
