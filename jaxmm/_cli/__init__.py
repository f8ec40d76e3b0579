"""The command line: arguments in, a library call, a report out.

`main` parses the arguments that `arguments` declares, and imports the one module of the
command: `demo`, `info`, `reduce`, `signal` or `sweep`. The commands share these:

- `runtime` sets JAX up, and `distributed` joins the other processes of a job.
- `options` turns the options into a plant, a method and an objective.
- `terminal` prints the report, and `outputs` writes the model and the figure.
"""
