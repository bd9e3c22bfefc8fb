"""A study as a page for a pricing committee."""
