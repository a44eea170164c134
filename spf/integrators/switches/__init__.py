"""Finds the times at which dynamics switch, so that no integrator steps over a short input.

Begin with `search`. It takes what the function computes from the time, as recorded by `time_tape`,
and finds its changes by `interval_arithmetic`.
"""
