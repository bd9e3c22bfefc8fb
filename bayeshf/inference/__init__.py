"""Inference: the likelihood as a scan, priors, and the estimators."""
