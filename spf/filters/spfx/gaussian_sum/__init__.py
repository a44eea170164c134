"""SPF-X's Gaussian sum filter. Begin with step.py, which calls the others in this order.

- noise_terms.py pairs the components with the Gaussian terms of a noise that is not Gaussian.
- joint_map.py makes one function of the dynamics and the sensor.
- quadratic_fit.py fits that function to second order over each component.
- update.py is the Kalman update of each component, with second-order corrections.
- components.py measures the error that is left.
- splitting.py splits the components where the model is too nonlinear.

They are merged again by `spf.distributions.mixture_reduction`. whole_move.py is a short cut for a
move that has no measurement and needs no split.
"""
