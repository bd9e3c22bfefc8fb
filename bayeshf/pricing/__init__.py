"""Pricing: claim amounts, premiums, totals and the tariff."""
