"""SPF-X's Gaussian mixture filter. Begin with step.py, which calls the others in this order.

- noise_components.py gives each component one Gaussian term of a noise that is not Gaussian.
- joint_map.py makes one function of the dynamics and the sensor.
- quadratic_fit.py fits that function to second order over each component.
- update.py is the Kalman update of each component, with second-order corrections.
- iteration.py measures what one pass of those updates still gets wrong.
- splitting.py splits the components where the model is too nonlinear.

The belief itself is in adaptive_mixture.py.
"""
