"""`sweep`: the stability and H2 error of many sets of points.

The time goes to two routes, neither with an eigensolver. `by_polynomials` is fast, for
one channel; `by_projection` takes other plants, and the sets left uncertain.
"""
