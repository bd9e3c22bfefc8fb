"""Results: forecasts, states, premiums, comparison and storage."""
