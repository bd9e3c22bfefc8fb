"""The posterior and its coordinates, the PyMC model, NUTS, Laplace and point estimates."""
