"""`reduce`: the points and the order of least H2 error.

An H2-optimal model interpolates its plant at its own mirrored poles. So `multistart`
looks for that model, by `descent` from `starts`, and its poles give the points. For a
`traced` plant, the model's `derivative` follows from its `stationarity`.

For another objective or a constraint, `aimed` goes on from that model: by the
`weighted` fit, or a `last_descent` on a user's loss. `from_samples` fits frequency
samples as they are. Both may make the model `passive`.
"""
