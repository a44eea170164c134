# @package _global_
# The paper's two-mode problem, with the rivals it points to. spfx and iekf are not from the paper.
defaults:
  - override /scenario: bimodal
  - override /filters: [bpf, apf, rpf, lpf, grid, spf2_paper, spf2, spfx, iekf]

particles: 50
runs: 400
