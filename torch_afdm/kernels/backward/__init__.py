"""The backward pass of a predictor with moves: the exact derivative of ``kernels.predictor``.

``derivative.py`` takes the steps again with a record, and then undoes them from last to first.
It calls the region's and the terms' files by address, as the forward pass does. A name that begins
with ``d_`` is the loss's gradient for the value of that name. That for a control, or for a term's
scale, is the gradient for its logarithm.
"""
