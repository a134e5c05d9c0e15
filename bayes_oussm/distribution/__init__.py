"""`OUStateSpace`: the model as a building block for PyMC, with the calls that read its trace."""
