"""The likelihood: the scan, its compiled form, the PyMC distribution, and draws over a panel."""
