"""State-space models: as a user writes them, and as a filter sees them at each step.

Begin with `model`. A `Model` joins a prior, one of the `dynamics` and a `sensor`, and a `scenario`
adds what a study needs. For each step, the model gives a filter a `transition` and a `measurement`.
`diffusion` and `diffusion_paths` hold the transitions of stochastic differential equations.

- `sensor_suite` holds several sensors, and `joint_measurement` joins their readings.
- `chart_transition` and `quaternion_flow` move a state that has rotations.
- `switching` moves it by one of several modes. `clutter` adds false detections, in `scans`.
- `innovation` and `measurement_statistics` compute the NIS. `simulation` draws a truth and data.
- `series` checks the data of a run, `logs` merges them by time, and `labelled_times` finds it.
- `names` and `signatures` check what else a user passes in.
"""
