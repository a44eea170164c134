"""Smoothers: from a filter's beliefs to the state given all the data.

`history` keeps the beliefs of the forward run. Begin with `backward`, which goes through them from
the last to the first, and chooses one of these methods at each step:

- `rauch_tung_striebel`, for a Gaussian belief.
- `regression`, for particles. `nearest_pairs` and `whitening` hold its compiled parts.
- `backward_simulation`, for particles where the dynamics are too nonlinear for a regression.

`iterated` is the iterated EKF's smoother, and `modes` and `imm` are for `Switching` dynamics.
`trajectories` draws whole paths, and `support` checks that the model allows them.
"""
