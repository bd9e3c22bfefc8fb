"""Results: forecasts, states, effects, comparison and storage."""
