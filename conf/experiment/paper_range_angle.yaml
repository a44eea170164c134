# @package _global_
# The paper's range and angle update. spfx and iekf are not from the paper.
defaults:
  - override /scenario: range_angle
  - override /filters: [bpf, sis_ekf, sis_ukf, spf1_paper, spf2_paper, spf1, spf2, spfx, iekf]

particles: 1000
runs: 100000
