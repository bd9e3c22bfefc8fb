"""The likelihood: the paper's scan, the fast scan, its kernel, and the PyMC distribution."""
