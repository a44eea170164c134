"""Integrators of ordinary differential equations and, in `sde`, of stochastic ones."""
