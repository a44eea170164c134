"""SPF-X, the scout filter for any model. Begin with the docstring of `SPFX` in filter.py.

- choice.py picks one of four methods for each step, and step.py is their interface.
- laplace.py, gaussian_sum/, importance/ and bootstrap.py are those methods.
- scouts.py searches a posterior for its modes. window.py writes that posterior as a function of
  standard normal numbers, with newton.py for a `Likelihood`.
- hypotheses.py takes a step for each mode, and for a hit and a miss in clutter.
- prediction.py draws from the dynamics, and conversions.py gives a belief another form.
- recovery.py widens a belief that has lost its track.
- subsampling.py picks the particles that a belief reports.
- state.py is what one step hands to the next, and compiled.py takes moves in machine code.
- constants.py has the numbers that set the accuracy, the cost and the choice of method.
"""
