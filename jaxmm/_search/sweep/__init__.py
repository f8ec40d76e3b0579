"""`sweep`: the stability and H2 error of many sets of points.

The time goes to two routes, neither with an eigensolver. `by_polynomials` is the fast
one, for one channel; `by_projection` takes every other plant, and the sets of which the
first is uncertain.
"""
