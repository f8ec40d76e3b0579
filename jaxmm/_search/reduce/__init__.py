"""`reduce`, and its four reducers: a problem and an order in, a candidate out.

`h2_descent` finds the model of least H2 error, and `rational_fit` that of least error
at weighted frequencies. From either, `loss_descent` goes on for a user's loss, and
`point_search` for a method with moments of its own. `orders` meets a tolerance.

For a `traced` plant, the model's `derivative` follows from its optimality.
"""
