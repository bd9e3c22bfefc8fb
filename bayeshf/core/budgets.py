"""How many draws each job takes, and the Monte Carlo error that this buys.

Errors are standard errors. Those of a mean are in posterior standard deviations, and those of a
quantile are in the probability that lies below it.
"""

MIXED_DRAWS = 1000
"""The most draws that a forecast with the permanent factor mixes over: 0.03 in a mean."""
RETRACED_DRAWS = 200
"""The most draws for a job that goes back over every period with the factor: 0.07 in a mean."""
TARIFF_DRAWS = 1000
"""The draws behind a table of relativities: 0.03 in a mean, and 0.007 at an interval's end."""
SEVERITY_DRAWS = 500
"""The draws behind the cost of a claim: 0.045 in a mean, and 0.01 at an interval's end."""
BAND_DRAWS = 300
"""The Laplace draws of a study's size bands, which are matched to the posterior's moments."""
PATHS = 4000
"""A simulation repeats the draws until it has about this many paths: 0.0016 at a 99% VaR."""
SMOOTHED_PATHS = 2000
"""The simulated paths behind the interval of a smoothed state: 0.005 at each end."""
QUANTILE_COMPONENTS = 256
"""The components of a mixture whose quantile is found by search: at most 0.014 at each end."""
RESAMPLES = 300
"""The bootstrap resamples behind a holdout's interval: 0.013 at each end."""
QUADRATURE_CHECKS = 12
"""The draws at which a fit checks its quadrature. Their worst is near the 90th percentile."""
QUADRATURE_REFINEMENTS = 50
"""The same after a divergence, where the worst is near the 98th percentile."""


def _within(wanted: float, fewest: int, most: int) -> int:
    return int(min(max(wanted, fewest), most))


def forecast_draws(rows: int, matched: bool) -> int:
    """The draws that a forecast with the permanent factor mixes over, in a book of so many rows.

    The fewest buy 0.08 in a mean. Draws that are `matched` to the posterior's mean have no error
    of the first order, so fewer of those do.
    """
    if not matched:
        return _within(10_000_000 / rows, 150, MIXED_DRAWS)
    return 2 * (_within(1_300_000 / rows, 64, MIXED_DRAWS) // 2)  # whole antithetic pairs


def retraced_draws(rows: int, matched: bool) -> int:
    """The draws for a job that forecasts every fitted period from the ones before it."""
    return min(RETRACED_DRAWS, forecast_draws(4 * rows, matched)) if matched else RETRACED_DRAWS


def total_draws(rows: int, matched: bool) -> int:
    """The draws behind a total, whose spread needs more than a mean does: 0.045 in its sd.

    Each choice divides `PATHS`, so that all books have equally many totals.
    """
    wanted = 4 * forecast_draws(rows, matched) if matched else MIXED_DRAWS
    return next((n for n in (MIXED_DRAWS, MIXED_DRAWS // 2) if n <= wanted), MIXED_DRAWS // 4)


def mixture_nodes(draws: int) -> int:
    """The nodes of the permanent factor in each draw, so that a mixture has 300 or more."""
    return max(10, 300 // draws)


def laplace_proposals(rows: int, draws: int) -> int:
    """The proposals of Laplace's first round. A larger book is closer to Gaussian."""
    return _within(2_500_000 / rows, max(draws // 4, 128), max(draws, 1000))


def reweighted_draws(rows: int) -> int:
    """The draws that an update reweights to see whether a refit is due: 0.05 in a mean at worst."""
    return _within(50_000_000 / rows, 400, 10**6)
