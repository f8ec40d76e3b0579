"""Differentiable, batched linear algebra. Knows no control theory."""

import sys

# The spacing of float64 numbers at 1.
EPS = sys.float_info.epsilon
# A factor a little over 1, with no pattern in its digits. A shift or a test point is
# scaled by it, so as to miss the poles of a plant that has round numbers.
OFF_ROUND = 1.0731
