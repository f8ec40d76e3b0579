"""`reduce`: the points and the order of least H2 error.

An H2-optimal model interpolates its plant at its own mirrored poles. So `multistart`
looks for that model, by `descent` from `starts`, and its poles give the points. For a
`traced` plant, the model's `derivative` follows from its `stationarity`.
"""
