"""What a user has: checked data, with no knowledge of any method.

`plant` has the `Plant` type and the conversion of any plant to one of jaxmm's own
kinds.

- Matrices: `second_order` builds them from mass, damping and stiffness, `foreign` from
  other libraries' systems, and `fractions` from transfer functions.
- `simulator`, with `vector_fields` to adapt the user's functions.
- `black_box`. `nonlinear_io` makes it or a simulator from python-control.
- `fmu` is the run of a black box. `fmu_process` starts a process for each instance,
  `fmu_child` is its program, and `fmu_feedthrough` measures a co-simulation's D.
- `record`, with `record_times` for its clock.
- `frequency_response`, with `functions` to sample a function of s and `networks` to
  convert other libraries' samples.

`notes` keeps what was assumed in reading a plant.
"""
