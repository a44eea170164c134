"""SPF-X, the scout filter for any model. Begin with the docstring of `SPFX` in filter.py.

- paths/ has the four ways to take a step, and the choice among them. step.py is their interface.
- mixture/ is the Gaussian mixture filter, which fits, updates and splits its components.
- scouts.py searches for the posterior's modes, with newton.py for a `Likelihood`.
- importance/ samples from the proposals that the scouts leave.
- window.py is what both work on: the last few steps, as one function of standard normal numbers.
- bootstrap_sampling.py draws from the dynamics.
- hypotheses.py holds a belief made of samples, and memory.py what each hands to the next step.
- subsampling.py picks the particles that a belief reports.
- constants.py has the tuned numbers.
"""
