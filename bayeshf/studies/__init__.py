"""A study: from its settings and data to fits, checks and prices, and its saved folder."""
