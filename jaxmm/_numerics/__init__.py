"""Differentiable, batched linear algebra. Knows no control theory."""

import sys

# The spacing of float64 numbers at 1.
EPS = sys.float_info.epsilon
