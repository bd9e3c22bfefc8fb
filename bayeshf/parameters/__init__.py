"""A parameter's declaration: its name, its prior, and its unconstrained scale."""
