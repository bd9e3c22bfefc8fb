"""Sizes beyond which data is refused before anything is allocated for it."""

SPAN = 10_000
"""Periods from the earliest row to the latest, forecasts included."""
CELLS = 200_000_000
"""Entity-periods, gaps included, in one process."""
COEFFICIENTS = 2_000
DESIGN_VALUES = 500_000_000
"""Distinct covariate rows times coefficients."""
COUNT = 10**12
RATE = 1e15
"""The largest λ of a forecast row."""
STEPS_WITH_OWN_Q = 1_000
