"""The filters, with a module for each family.

Begin with `base`, the class of every filter, and then `kalman` or `bootstrap`. `run` is the loop
over a series, and `step` is what surrounds each step.

- `kalman`: the EKF, IEKF, IPLF, UKF and CKF. Their update is in `spf.estimation.kalman`.
- `gaussian_sum`: the Gaussian sum filter.
- `ensemble`: the EnKF, ETKF and EnGMF.
- `bootstrap`: the bootstrap, regularised, auxiliary and quasi-Monte Carlo particle filters.
- `importance`: the particle filters that draw from a proposal of their own, such as an EKF's.
- `progressive`: the particle flow and the tempered particle filter.
- `imm`: the interacting multiple model filter.
- `moving_horizon`: moving-horizon estimation and batch least squares.
- `scout`: the Scout Particle Filter, and `spfx`: SPF-X, which takes it further.
- `grid`: the point-mass filter, whose posterior is a `tabulation`.

All of them share `needs` (what a model must offer), `settings` (the checks of their fields),
`alarms` (the warnings of a run), `trajectories` (draws of whole paths) and `presentation`.
"""
