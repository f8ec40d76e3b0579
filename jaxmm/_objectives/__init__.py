"""What is asked of a model: one file for each objective and each constraint.

The objectives are `h2`, `peak`, a user's `loss` and, for a record, the `held_out`
error. `choice` binds one to a reference, as the `BoundObjective` of `objective`. `H2`
and `Peak` share their keywords (`weighting`), and all that `weighted` does with those:
`binding` makes them a `measure`, which scores models at the frequencies of `nodes`.

The constraints are `match`, `passive` and `reciprocal`, and `gain` bounds every fit.
"""
