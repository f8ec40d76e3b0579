"""The one fit of a stable model to weighted samples of a transfer function.

The model is W(z) = C (z − A)⁻¹ B + D, with its poles inside the unit circle, and its
error is Σ ‖L (Y − W(z) U)‖² over the samples. A record gives U and Y as the spectra of
its signals; `transfer_samples` makes them from values of W and their weights.

1. `starts` proposes pairs (A, C), held in the stable form of `output_normal`.
2. `regression` solves for the best B and D of a pair, which enter linearly.
3. `pair_descent` moves the pair downhill, by `levenberg_marquardt`.
4. `multistart` runs many such descents, and `orders` compares orders.

`circle` turns values on the frequency axis into such samples, and the model back. A
`criterion` puts a p-norm and ceilings on the gain in place of the sum of squares.
`frequency_fit` holds such values with their weights and conditions. Their starts are
those of `rough`, which cuts a fit of `vector_fitting` to the order wanted.

A caller adds terms of its own, or rules pairs out, by a `regression.AbstractPenalty`.
"""
