"""A function that is split by what depends on its keys."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmm._numerics.hoisting import hoisted


def noisy(matrix, key, word):
    inverse = jax.jit(jnp.linalg.inv)(matrix)
    draws = jax.jit(lambda x, k: jnp.sin(x) @ jax.random.normal(k, (3,)))(inverse, key)
    return {"draws": jax.nn.relu(draws), "inverse": inverse, "word": word}


def test_only_what_needs_a_key_is_left_to_the_callers_program():
    matrix, keys = np.tri(3), jax.random.split(jax.random.key(0), 4)
    split = hoisted(noisy)

    def study(key):
        found = split(matrix, key, "kept")
        assert found.pop("word") == "kept"
        return found

    found = jax.jit(jax.vmap(study))(keys)
    inverse = np.linalg.inv(matrix)
    draws = np.array([jax.random.normal(key, (3,)) for key in keys])
    expected = np.maximum(draws @ np.sin(inverse).T, 0)
    np.testing.assert_allclose(found["draws"], expected, atol=1e-14)
    np.testing.assert_allclose(found["inverse"][0], inverse, atol=1e-14)
    program = str(jax.make_jaxpr(study)(keys[0]))
    assert "random_bits" in program and "= sin " not in program
