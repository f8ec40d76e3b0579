"""`sweep`: the stability and H2 error of many sets of points.

There are two routes, neither with an eigensolver. `by_polynomials` is fast, and says
which of its answers are sure; `by_projection` takes the rest. `cascade` joins the two
in one program, which is the same inside and outside `jit`.
"""
