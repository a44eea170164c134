"""The parts that the filters and smoothers are built from.

Begin with `belief`, the state of a run after one step, and `kalman.update`, the Kalman update.

- `belief`, `track`: the result of one step, and of a run. `recording` fills a track, and `plots`
  draws it.
- `kalman`: the Kalman update, and the Taylor and sigma-point linearisations that feed it.
- `gauss_newton`: nonlinear least squares, for the mode of a posterior.
- `prediction`, `proposals`: Monte Carlo prediction, and importance sampling.
- `whitened_noise`: particles as functions of their noise, for filters that move them.
- `gating`, `divergence`: the tests of the innovations, for outliers and for a lost track.
- `late`: measurements that arrive out of sequence. `sensor_summary`: a track's fit, by sensor.
- `modes`: the chain's step, for filters that keep a density for each mode. `errors`: `FilterError`.
- `spot_check`: a test that the user's functions still give what they gave at an earlier step.
"""
