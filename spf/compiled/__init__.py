"""Whole runs in machine code, with no Python between the steps.

The loop calls the routines that `Filter.step` calls, in the same order, so it gives the same bits.
It takes only the ordinary steps. At any other, such as one whose covariance is singular or whose
model is not finite, it stops. `Filter.step` takes that step, with its errors, and the loop goes on.

- `plan` turns a model into `equations`, which hold at every step. `symbolic` finds them,
  and `native` compiles them for a long run.
- `loop` is the loop itself, and `run` drives it from Python. Begin with those.
- `kalman`, `imm`, `particles` and `bootstrap` are the filters' steps, with `charts` for rotations.
  SPF-2's and SPF-X's steps are in their own packages. `smoother` is the backward loop.
"""
