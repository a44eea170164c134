# @package _global_
# A first study: an orbit from a poor first guess, which SPF-X keeps and the Kalman filters lose.
defaults:
  - override /scenario: wide_orbit
  - override /filters: [spfx, iekf, ukf]

particles: 256
runs: 10
burn_in: 2  # one position says next to nothing of the velocity
