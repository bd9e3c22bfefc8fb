"""Claim amounts: a scale for each row, times a relative size that has a law of its own."""
