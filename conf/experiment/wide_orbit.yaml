# @package _global_
# An orbit from a poor first guess, which SPF-X and MHE keep and the Kalman filters lose.
defaults:
  - override /scenario: wide_orbit
  - override /filters: [spfx, mhe, iekf, ukf]

particles: 256
runs: 10
burn_in: 2  # one position says next to nothing of the velocity
