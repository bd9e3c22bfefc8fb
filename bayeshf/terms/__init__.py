"""The terms of a model. Each declares its parameters, its matrix, unseen levels and its effects.

    log λ = log exposure + offset + Z b,    log beta0 = W c

is all that the kernel, the PyTensor graph and the forecasts know of them.
"""
