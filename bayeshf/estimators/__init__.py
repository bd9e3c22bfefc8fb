"""The estimators: NUTS, Laplace, maximum likelihood and the paper's two steps."""
