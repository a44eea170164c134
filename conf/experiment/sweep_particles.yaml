# @package _global_
# Error against particle count and against CPU time, from 100 to 100,000 particles.
defaults:
  - override /scenario: range_angle
  - override /filters: [spfx, spf2, spf1, bpf, sis_ukf]

particles: [100, 300, 1000, 3000, 10000, 30000, 100000]
runs: 200
