"""The parameters, declared once, and the posterior and the PyMC model that follow from them."""
