"""What error matters: `H2` and `Peak`, with their bands and weights, or a user's loss.

A `goal` is a checked `request`. Bound to a plant it is a `measure`, which scores
models on the host or under tracing, at the frequencies of `nodes`. On the host, `peaks`
certifies a peak by the Hamiltonian test. `match` and `passivity` are constraints, and
an `aim` is what a search holds of all this.
"""
