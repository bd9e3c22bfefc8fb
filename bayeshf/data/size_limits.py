"""Sizes beyond which data is refused before anything is allocated for it."""

SPAN = 10_000
"""Periods from the earliest row to the latest, forecasts included."""
CELLS = 200_000_000
"""Entity-periods, gaps included, in one process."""
FUTURE_ROWS = 50_000_000
"""Rows that `Fit.future` makes."""
COEFFICIENTS = 2_000
DESIGN_VALUES = 500_000_000
"""Distinct covariate rows times coefficients."""
COUNT = 10**12
CLAIMS = 50_000_000
"""Claims that a severity's totals stand for."""
RATE = 1e15
"""The largest λ of a forecast row."""
STEPS = 1_000
"""Steps that each have a parameter: a q of their own, or a step of the walk."""
POOLED_LEVELS = 5_000
"""Levels of all pooled factors together."""
TERMS = 5_000
"""Terms of a formula, once its interactions are expanded."""
UNPACKED_BYTES = 2 * 10**9
"""What a compressed file or a workbook may unpack to."""
