"""What the experiments that `reduce` designs give when they are run again."""

import jax
import numpy as np

import jaxmm

from ..pages import load_plant, options, publish, table

# The order and the signal-to-noise ratio in dB of each row.
_CASES = (20, 20.0), (16, 15.0), (12, 12.0), (20, 12.0), (15, 20.0)
_RUNS = 200


def _summary(errors: jax.Array) -> str:
    median, decile = np.quantile(np.asarray(errors), [0.5, 0.9], method="higher")
    return f"{median:.4f}; {decile:.4f}; {np.isinf(errors).mean():.1%}"


def paper_experiments(key: jax.Array, noise: float = 20.0) -> jaxmm.Experiment:
    """The paper's setting for the building."""
    return jaxmm.Experiment(25.0, 40.0, 0.1, 100, noise=noise, key=key)


def errors_of_runs(
    plant: jaxmm.StateSpace, points: jaxmm.Points, keys: jax.Array, noise: float = 20.0
) -> jax.Array:
    """The error of the model from each key's experiments, by one program."""

    def error(key: jax.Array) -> jax.Array:
        model = jaxmm.interpolate(plant, points, paper_experiments(key, noise))
        return jaxmm.h2_error(plant, model)

    return jax.jit(jax.vmap(error))(keys)


def _row(plant: jaxmm.StateSpace, order: int, noise: float) -> list[object]:
    method = paper_experiments(jax.random.key(0), noise)
    result = jaxmm.reduce(plant, order, method=method)
    assert result.points is not None and result.repeats is not None
    keys = jax.random.split(jax.random.key(1), _RUNS)
    fresh = errors_of_runs(plant, result.points, keys, noise)
    best = f"{jaxmm.reduce(plant, order).error:.4f}"
    return [order, f"{noise:g} dB", _summary(fresh), _summary(result.repeats), best]


if __name__ == "__main__":
    arguments = options(__doc__, "slicot/build.mat")
    building = load_plant(arguments.data / "slicot/build.mat")
    header = "Order", "Noise", f"{_RUNS} new runs", "`result.repeats`", "From matrices"
    rows = [_row(building, *case) for case in _CASES]
    publish("accuracy.md", "design", table(header, rows), arguments.write)
