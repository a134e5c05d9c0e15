"""What is assumed: the specification, and each prior, once, in PyMC."""
