"""Checks on a user's function, which may do anything that Python allows.

`dependencies` finds the data and the code that it can reach. From those, `purity` tells whether its
trace may be cached, and `hidden_state` whether its value depends on its earlier calls. `callers`
tells the user's code from a library's on the call stack.
"""
