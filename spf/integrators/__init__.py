"""Integrators of ordinary differential equations and, in `sde`, of stochastic ones.

Begin with `flow`. A `Flow` carries states over one interval, and gives the Jacobians and Taylor
maps of that move. There are three kinds:

- `affine` is exact, for dx/dt = A x + b.
- `taylor` uses heyoka's compiled Taylor series method, for smooth equations.
- `runge_kutta` takes any equation. Its steps are those of `dop853`, and it hands a stiff equation
  to `stiff`.

`timed` holds the right-hand side as a function of the time, and `switches` finds the times at which
that jumps or turns sharply, where every integrator stops.
"""
