"""The mathematics, in NumPy and Numba: parameters, transitions, filter, adjoint, smoother, simulation."""
