"""What a GPU would run: its lowered text, and the same branches run on the CPU."""

import math
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import oracles
import pytest

import jaxmm

SETS = 7


def lowered(function, *arguments):
    traced = jax.jit(function).trace(*arguments)
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def shapes(text):
    found = re.findall(r"tensor<((?:\d+x)+)", text)
    return [tuple(map(int, shape.split("x")[:-1])) for shape in found]


def check_library_calls(text, shared=()):
    """jaxlib batches square LU and its pivots, Cholesky, and triangular solves."""
    calls = [x for x in text.splitlines() if re.search('custom_call|_solve"', x)]
    assert calls
    for call in calls:
        assert re.search(
            r"@cu\w*(getrf|lu_pivots|potrf)|stablehlo.triangular_solve", call
        )
        operand = shapes(call.rpartition(" : ")[2])[0]
        if "pivots" not in call:
            assert operand[-1] == operand[-2]
        assert operand[0] % SETS == 0 or operand[-1] in shared


def a_record():
    u = np.random.default_rng(0).normal(size=1500)
    return jaxmm.Record(u, oracles.random_plant(0).simulate(u, 0.1), 0.1)


CASES = {
    "one channel": lambda: (oracles.random_plant(0), None),
    "several, discrete": lambda: (oracles.random_plant(0, 8, 2, 3, dt=0.2), None),
    "defective": lambda: (oracles.defective_plant(), None),
    "record": lambda: (a_record(), None),
    "experiments": lambda: (
        oracles.random_plant(0),
        jaxmm.Experiment(time=80.0, window=40),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_each_library_call_takes_the_whole_batch(case):
    plant, method = CASES[case]()
    sets = jaxmm.random_points(plant, 4, SETS)
    check_library_calls(lowered(lambda p: jaxmm.sweep(plant, p, method).error, sets))
    if case in ("one channel", "defective", "experiments"):
        descent = lambda p: jaxmm.optimize(plant, p, method, steps=3).error  # noqa: E731
        check_library_calls(lowered(descent, sets))


NOISY = jaxmm.Experiment(time=80.0, window=40, noise=30.0, key=jax.random.key(0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        dict(objective=jaxmm.Peak()),
        dict(objective=jaxmm.H2(focus=(1, 3))),
        dict(method=NOISY),
        dict(method=NOISY, draws=SETS),
    ],
)
def test_objectives_and_noise_make_no_other_calls(options):
    plant = oracles.random_plant(0)
    sets = jaxmm.random_points(plant, 4, SETS)

    def both(points):
        descent = jaxmm.optimize(plant, points, steps=3, **options)
        return jaxmm.sweep(plant, points, **options).error, descent.error

    # The winner of a descent is one model alone.
    check_library_calls(lowered(both, sets), shared=[4])


def test_a_sweep_above_the_plants_numerical_order_is_the_same_under_jit():
    plant = jaxmm.StateSpace(-np.linspace(1, 1.5, 30) * np.eye(30), *np.ones((2, 30)))
    sets = jaxmm.random_points(plant, 20, 3)

    def statuses(points):
        return jaxmm.sweep(plant, points, objective=jaxmm.Peak()).status

    for found in (statuses(sets), jax.jit(statuses)(sets)):
        assert found.tolist() == [jaxmm.Status.ILL_CONDITIONED] * 3


@pytest.mark.slow
def test_a_descent_takes_its_starts_in_chunks():
    plant = oracles.defective_plant(60)
    sets = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((2**17, x.shape[1]), x.dtype),
        jaxmm.random_points(plant, 20, 2),
    )
    text = lowered(lambda p: jaxmm.optimize(plant, p, steps=3).error, sets)
    assert 1e6 < 16 * max(map(math.prod, shapes(text))) < 2**31


def test_a_traced_plant_is_factored_once_for_all_sets():
    plant = oracles.random_plant(0, 9)
    sets = jaxmm.random_points(plant, 4, SETS)
    check_library_calls(lowered(lambda *x: jaxmm.sweep(*x).error, plant, sets), [9])


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_chunks_are_sized_in_bytes(traced):
    plant = oracles.defective_plant(60)
    sets = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((65536, x.shape[1]), x.dtype),
        jaxmm.random_points(plant, 20, 2),
    )
    text = lowered(
        lambda given, p: jaxmm.sweep(given if traced else plant, p).error, plant, sets
    )
    assert 1e6 < 16 * max(map(math.prod, shapes(text))) < 2**31


ON_THE_CPU = """
import jax
jax.config.update("jax_enable_x64", True)
jax.lax.platform_dependent = lambda *arguments, default, **_: default(*arguments)
import numpy as np, jaxmm, oracles
from jax.interpreters import mlir
from jaxmm._numerics.batching import _unbatched
elsewhere = mlir.lower_fun(lambda *operands, kernels: kernels.elsewhere(*operands))
mlir.register_lowering(_unbatched, elsewhere, platform="cpu")
from jaxmm._search import devices
from jaxmm._search.sweep import cascade
devices.on_cpu, cascade._LARGEST_CALL = lambda: False, 16

def check(plant, sets, errors):
    pairs = zip(np.asarray(sets.direct), np.asarray(sets.swapped))
    models = (oracles.projection(plant, *pair)[0] for pair in pairs)
    expected = [oracles.h2_error(plant, model) for model in models]
    assert 0 < np.isfinite(expected).sum() < len(expected)
    np.testing.assert_allclose(errors, expected, rtol=1e-6)

plant = oracles.random_plant(0, 8, 2, 3, dt=0.2)
sets = jaxmm.random_points(plant, 3, 40)
check(plant, sets, jaxmm.sweep(plant, sets).error)
plant = oracles.defective_plant()
sets = jaxmm.random_points(plant, 4, 40)
table = jax.jit(lambda p: jaxmm.sweep(plant, p))(sets)
check(plant, sets, table.error)
result = jaxmm.optimize(plant, sets[np.argsort(table.error)[:3]], steps=20)
assert result.error < table.error.min()
np.testing.assert_allclose(oracles.h2_error(plant, result.model), result.history.min())
table = jaxmm.sweep(plant, sets, objective=jaxmm.Peak(), keep=3)
for k, model in zip(table.best, table.models, strict=True):
    np.testing.assert_allclose(table.error[k], jaxmm.Peak()(plant, model), rtol=1e-2)
"""


@pytest.mark.slow
def test_the_accelerators_branches_agree_with_scipy():
    folder = Path(oracles.__file__).parent
    subprocess.run([sys.executable, "-c", ON_THE_CPU], cwd=folder, check=True)
