"""What error matters: `H2` and `Peak`, with their bands and weights, or a user's loss.

A `goal` is the request, checked. Bound to a plant it is a `measure`, which scores
models on the host or under tracing, at the frequencies of `nodes`. On the host, `peaks`
certifies a peak by the Hamiltonian test. All of it works on one frequency `axis`, for
either kind of time.
"""
