"""State-space models: as a user writes them, and as a filter sees them at each step.

Begin with `model`. A `Model` joins a prior, one of the `dynamics` and a `sensor`, and a `scenario`
adds what a study needs. For each step, the model gives a filter a `transition` and a `measurement`.
`diffusion` and `diffusion_paths` hold the transitions of stochastic differential equations.
`signatures` and `labelled_times` check what a user passes in.
"""
