import forms
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.sparse as sparse
import scipy.sparse.linalg

import jaxmm
from jaxmm._core import intermediate
from jaxmm._core.algebra import parallel
from jaxmm._methods.method import bind
from jaxmm._plants.second_order import second_order
from jaxmm._references.matrices.as_given import GivenMatrices

SIZE = 605
ONE = sparse.eye_array(SIZE)


def second_difference(size=SIZE):
    return sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(size, size))


def free_ends(size):
    matrix = second_difference(size).tolil()
    matrix[0, 0] = matrix[-1, -1] = -1
    return matrix.tocsc()


def at(*nodes, size=SIZE):
    return np.eye(1, size, nodes[0]).T if len(nodes) == 1 else np.eye(size)[:, nodes]


def sine_modes(size=SIZE):
    """The eigenvalues and the eigenvectors of `second_difference`, in closed form."""
    angles = np.arange(1, size + 1) * np.pi / (size + 1)
    shapes = np.sin(np.outer(np.arange(1, size + 1), angles)) * np.sqrt(2 / (size + 1))
    return -4 * np.sin(angles / 2) ** 2, shapes


def modal_error(poles, residues, model):
    """The relative H2 distance from Σ residue/(s − pole) to a model of one channel."""
    A, B, C = oracles.matrices(model)
    own, vectors = np.linalg.eig(A)
    weights = (C @ vectors)[0] * np.linalg.solve(vectors, B)[:, 0]

    def norm(p, r):
        kernel = 1 - np.outer(p, p.conj()) if model.dt else -np.add.outer(p, p.conj())
        return np.sqrt(abs(r @ (1 / kernel) @ r.conj()))

    distance = norm(np.append(poles, own), np.append(residues, -weights))
    return distance / norm(poles, residues)


def response(plant, points):
    E = sparse.eye_array(plant.order) if plant.E is None else plant.E
    B, C = np.asarray(plant.B, complex), np.asarray(plant.C)
    factors = (scipy.sparse.linalg.splu((s * E - plant.A).tocsc()) for s in points + 0j)
    return np.array([C @ lu.solve(B) for lu in factors]) + np.asarray(plant.D)


def assert_same_response(plant, model, points, tolerance):
    expected = response(plant, points)
    actual = oracles.transfer(model, points)
    np.testing.assert_allclose(actual, expected, atol=tolerance * abs(expected).max())


@pytest.fixture(scope="module")
def general():
    """Not symmetric, with E and D, two inputs and three outputs."""
    rng = np.random.default_rng(0)
    A = second_difference() - 0.1 * ONE + 0.4 * sparse.eye_array(SIZE, k=3) - 0.4 * ONE
    E = sparse.diags_array(rng.uniform(1, 2, SIZE)) + 0.2 * sparse.eye_array(SIZE, k=1)
    B, C = rng.normal(size=(SIZE, 2)), rng.normal(size=(3, SIZE))
    return jaxmm.StateSpace(A, B, C, np.ones((3, 2)), E=E)


MIXED = dict(
    direct=[1j, 1j, 0.5, 0.2 + 3j],
    swapped=[-1j, 2.0, 2.0, 0.5, 0.1 + 0.3j],
    direct_directions=[[1, 2j], [1, 2j], [1, -1], [0, 1]],
    swapped_directions=[[1, 1j, 0], [0, 1, 1], [0, 1, 1], [1, 0, 0], [1j, 2, 3]],
)


@pytest.mark.parametrize("traced", [False, True])
def test_moments_solve_the_sylvester_equations(general, traced):
    def moments(points):
        return jaxmm.moments(general, points)

    found = (jax.jit(moments) if traced else moments)(jaxmm.Points(**MIXED))
    right, left = oracles.sylvester(
        general, found.direct_generator, found.swapped_generator
    )
    _, B, C = oracles.matrices(general)
    np.testing.assert_allclose(found.direct, C @ right, atol=1e-9)
    np.testing.assert_allclose(found.swapped, left @ B, atol=1e-9)
    np.testing.assert_allclose(found.two_sided, left @ right, atol=1e-9)
    np.testing.assert_array_equal(found.feedthrough, 1)


def test_the_model_matches_along_the_directions(general):
    model = bind(general).interpolate(jaxmm.Points(**MIXED))
    for side, product in (("direct", "oi,i->o"), ("swapped", "oi,o->i")):
        points = np.array(MIXED[side])
        misses = oracles.transfer(model, points) - response(general, points)
        for miss, direction in zip(misses, MIXED[f"{side}_directions"], strict=True):
            np.testing.assert_allclose(
                np.einsum(product, miss, direction), 0, atol=1e-9
            )


def test_a_common_point_is_factored_once(general, monkeypatch):
    calls, splu = [], scipy.sparse.linalg.splu
    source = bind(general)
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k)
    )
    source.moments(jaxmm.Points([1j, 1j, 2.0], [-1j, 2.0, 2.0, 2.0]))
    assert len(calls) == 2


@pytest.mark.slow
def test_gradients_in_a_batch_of_points(general):
    def gain(frequencies):
        points = jaxmm.Points(0.5 + 1j * frequencies, 1 + 2j * frequencies)
        return jnp.trace(bind(general).interpolate(points).A)

    sets = np.array([[0.3, 1.0], [0.5, 2.0]])
    slopes = jax.jit(jax.vmap(jax.grad(gain)))(sets)
    expected = [oracles.finite_differences(gain, one) for one in sets]
    np.testing.assert_allclose(slopes, expected, rtol=1e-5)


def test_a_point_on_a_pole_and_a_traced_plant_are_refused():
    A = sparse.diags_array(-np.arange(1.0, SIZE + 1))
    plant = jaxmm.StateSpace(A, np.ones(SIZE), np.ones(SIZE))
    with pytest.raises(jaxmm.InputError, match="lies on a pole"):
        jaxmm.moments(plant, jaxmm.Points([-3.0]))

    def moment(B):
        return jaxmm.moments(
            jaxmm.StateSpace(A, B, plant.C), jaxmm.Points([1.0])
        ).direct

    with pytest.raises(jaxmm.InputError, match="cannot be traced"):
        jax.jit(moment)(plant.B)


@pytest.mark.parametrize("kind", ["plain", "bad units", "discrete"])
def test_error_of_a_heat_rod_against_its_modes(kind):
    values, shapes = sine_modes()
    A, B, C, E, dt = second_difference(), at(100), at(250).T, None, None
    poles, residues = values, shapes[100] * shapes[250]
    if kind == "bad units":
        units = 10 ** np.random.default_rng(0).uniform(-4, 4, SIZE)
        A = 1e12 * sparse.diags_array(1 / units) @ A @ sparse.diags_array(units)
        B, C = B / units[:, None], 1e-12 * C * units
        poles, residues = 1e12 * poles, 1e-12 * residues
    if kind == "discrete":
        A, E, dt = ONE + 50 * A, ONE - 50 * A, 0.1
        poles = (1 + 50 * values) / (1 - 50 * values)
        residues = residues / (1 - 50 * values)
    plant = jaxmm.StateSpace(A, B, C, dt=dt, E=E)
    result = jaxmm.reduce(plant, 4)
    expected = modal_error(poles, residues, result.model)
    assert result.model.dt == dt and expected < 0.01
    np.testing.assert_allclose(result.error, expected, rtol=1e-4)
    np.testing.assert_allclose(jaxmm.h2_error(plant, result.model), expected, rtol=1e-4)


def heated_cube(side, growth=0.0):
    """A cube with a source of heat in proportion to its temperature, and its modes."""
    line, (values, shapes) = second_difference(side), sine_modes(side)
    A = sparse.kronsum(sparse.kronsum(line, line), line)
    nodes, size = [(2, 3, 4), (8, 5, 9)], side**3
    B, C = (at(np.ravel_multi_index(x, (side,) * 3), size=size) for x in nodes)
    weights = [shapes[i] * shapes[j] for i, j in zip(*nodes, strict=True)]
    poles = np.add.outer(np.add.outer(values, values), values).ravel() + growth
    plant = jaxmm.StateSpace(A + growth * sparse.eye_array(size), B, C.T)
    return plant, poles, np.einsum("i,j,k->ijk", *weights).ravel()


def test_a_cube_takes_a_few_real_factorizations(monkeypatch):
    plant, poles, residues = heated_cube(13)
    kinds, splu = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg,
        "splu",
        lambda matrix, **k: kinds.append(matrix.dtype.kind) or splu(matrix, **k),
    )
    result = jaxmm.reduce(plant, 4)
    assert len(kinds) <= 5 and "c" not in kinds
    expected = modal_error(poles, residues, result.model)
    assert result.error == pytest.approx(expected, rel=1e-4)
    points = np.asarray(result.points.direct)
    exact = (1 / (points[:, None] - poles)) @ residues
    actual = oracles.transfer(result.model, points)[:, 0, 0]
    np.testing.assert_allclose(actual, exact, rtol=1e-9)
    assert not any("PARDISO" in note for note in result.notes)


@pytest.mark.parametrize("spoilt", [(1, 1), (1.01, 1), (1, 0), (0, 0)])
def test_the_check_takes_a_solution_only_on_its_residual(spoilt):
    plant, poles, residues = heated_cube(13)
    matrix = sparse.csc_array(0.3 * sparse.eye_array(plant.order) - plant.A)
    solve = scipy.sparse.linalg.splu(matrix).solve
    x, y = solve(np.asarray(plant.B)), solve(np.asarray(plant.C).T)
    guess = spoilt[0] * x, spoilt[1] * y
    found = GivenMatrices(plant, lambda _: guess).values(np.array([0.3]), 1.0)
    assert found.value.item() == pytest.approx(
        np.sum(residues / (0.3 - poles)), rel=1e-9
    )
    assert found.uncertainty.item() < 1e-9 * found.value.item()


def test_a_cube_keeps_its_unstable_pole_and_names_the_faster_solver(monkeypatch):
    monkeypatch.setattr("jaxmm._numerics.sparse_lu._SLOW_ENTRIES", 1e5)
    monkeypatch.setattr("jaxmm._numerics.pardiso._loaded", lambda: None)
    plant, poles, residues = heated_cube(13, growth=0.2)
    reference = bind(plant).reference
    unstable, notes = reference.unstable, reference.notes
    np.testing.assert_allclose(unstable.A, [[poles[0]]], rtol=1e-10)
    np.testing.assert_allclose(unstable.C @ unstable.B, residues[0], rtol=1e-8)
    assert '".[pardiso]"' in notes[-1]


def test_the_reference_is_refined_for_an_accurate_model():
    values, shapes = sine_modes()
    plant = jaxmm.StateSpace(second_difference(), at(100), at(250).T)
    found = jaxmm.reduce(plant, 16)
    # The modal formula subtracts, so an error this small is summed over frequency.
    s = 1j * np.geomspace(1e-11, 10, 4000)
    exact = (1 / (s[:, None] - values)) @ (shapes[100] * shapes[250])
    miss = oracles.transfer(found.model, s)[:, 0, 0] - exact
    squares = np.trapezoid(np.abs([miss, exact]) ** 2, s.imag)
    expected = np.sqrt(squares[0] / squares[1])
    assert expected < 1e-7
    assert found.error == pytest.approx(expected, rel=0.05)


def damped_chain(size, damping):
    """A chain of masses, with its poles and residues."""
    K, M = -second_difference(size), sparse.eye_array(size)
    plant = second_order(M, damping * K, K, at(10, size=size), at(200, size=size).T)
    values, shapes = sine_modes(size)
    poles = damping * values / 2 + np.sqrt((damping * values / 2) ** 2 + values + 0j)
    residues = shapes[10] * shapes[200] / (2j * poles.imag)
    return plant, np.append(poles, poles.conj()), np.append(residues, residues.conj())


def test_a_lightly_damped_structure():
    plant, poles, residues = damped_chain(310, 0.2)
    reference = bind(plant).reference
    assert reference.unstable is None and reference.stable.order < 150
    assert modal_error(poles, residues, reference.stable) < 1e-5


def test_a_reference_that_runs_out_of_room_says_so(monkeypatch):
    monkeypatch.setattr(intermediate, "MAX_STATES", 40)
    plant, poles, residues = damped_chain(310, 0.002)
    found = jaxmm.reduce(plant, 36)
    assert any("rough figure" in note for note in found.notes)
    assert 0.3 < found.error / modal_error(poles, residues, found.model) < 10
    with pytest.warns(jaxmm.ModelWarning, match="rough figure"):
        jaxmm.h2_error(plant, found.model)


def test_transport_is_not_taken_for_instability():
    A = SIZE * (sparse.eye_array(SIZE, k=-1) - ONE)
    reference = bind(jaxmm.StateSpace(A, SIZE * at(0), at(SIZE - 1).T)).reference
    assert reference.unstable is None
    s = 1j * np.linspace(0, 200, 60)
    actual = oracles.transfer(reference.stable, s)[:, 0, 0]
    np.testing.assert_allclose(actual, (1 + s / SIZE) ** -SIZE, atol=1e-6)


def test_a_plate_with_convection():
    side = 40
    line = side**2 * second_difference(side)
    flow = 100 * side * (sparse.eye_array(side, k=-1) - sparse.eye_array(side))
    inlet = np.arange(side**2) % side == 0
    plant = jaxmm.StateSpace(sparse.kronsum(line + flow, line), inlet, inlet[::-1])
    model = bind(plant).reference.stable
    assert_same_response(plant, model, 1j * np.geomspace(1, 1e4, 20), 1e-6)


@pytest.mark.parametrize(("node", "modes"), [(100, [0, 1, 2]), (SIZE // 2, [0, 2])])
def test_unstable_poles_are_kept_if_the_input_reaches_them(node, modes):
    # The middle of the rod is a node of the second mode.
    values, _ = sine_modes()
    plant = jaxmm.StateSpace(
        SIZE**2 * second_difference() + 100 * ONE, at(node), at(50).T
    )
    stable, unstable, *_ = bind(plant).reference.build()
    expected = SIZE**2 * values[modes] + 100
    np.testing.assert_allclose(-np.sort(-unstable.poles().real), expected, rtol=1e-8)
    points = 1j * np.geomspace(1, 1e6, 20)
    assert_same_response(plant, parallel(stable, unstable), points, 1e-6)
    with pytest.raises(jaxmm.InputError, match="unstable"):
        jaxmm.h2_error(plant, stable)
    with pytest.raises(jaxmm.ReductionError, match="cannot keep"):
        jaxmm.reduce(plant, 1)


def test_an_integrator_is_kept_unless_it_is_hidden():
    A = free_ends(SIZE)
    unstable = bind(jaxmm.StateSpace(A, at(10), at(300).T)).reference.unstable
    np.testing.assert_allclose(unstable.A, [[0]], atol=1e-14)
    np.testing.assert_allclose(unstable.C @ unstable.B, 1 / SIZE, rtol=1e-8)
    difference = jaxmm.StateSpace(A, at(10), (at(300) - at(500)).T)
    assert bind(difference).reference.unstable is None


def test_a_rigid_body_is_a_double_integrator():
    size = 310
    K, M = -free_ends(size), sparse.eye_array(size)
    plant = second_order(M, K, K, at(10, size=size), at(200, size=size).T)
    unstable = bind(plant).reference.unstable
    assert unstable.order == 2
    s = np.array([1e-4j, 1e-2j])
    actual = oracles.transfer(unstable, s)[:, 0, 0]
    np.testing.assert_allclose(actual, 1 / (size * s**2), rtol=1e-6)


def test_a_relative_displacement_hides_the_rigid_body():
    size = 310
    K, M = -1.37 * free_ends(size), sparse.eye_array(size)
    plant = second_order(
        M, K, K, at(10, size=size), np.subtract(*np.eye(size)[[9, 200]])
    )
    stable, unstable, *_ = bind(plant).reference.build()
    assert unstable is None
    assert_same_response(plant, stable, 1j * np.geomspace(1e-3, 2, 20), 1e-5)


@pytest.mark.slow
def test_a_resonance_that_rounding_blurs_is_reported():
    # A beam by finite differences, whose stiffness has a condition number near 1e13.
    size = 2500
    K, M = second_difference(size) @ second_difference(size), sparse.eye_array(size)
    middle = at(size // 2, size=size)
    plant = second_order(M, 1e-10 * M + K, K, middle, middle.T)
    assert "ill-conditioned" in bind(plant).reference.notes[-1]


@pytest.mark.slow
def test_an_undamped_structure_is_refused():
    with pytest.raises(jaxmm.ReductionError, match="Add damping"):
        jaxmm.reduce(damped_chain(310, 0.0)[0], 10)


@pytest.mark.parametrize("order", [0, 3])
def test_a_plant_of_small_minimal_order(order):
    A = sparse.diags_array(-np.arange(1.0, SIZE + 1))
    plant = jaxmm.StateSpace(A, np.arange(SIZE) < order, np.ones(SIZE))
    result = jaxmm.reduce(plant, 4)
    np.testing.assert_allclose(np.sort(result.model.poles()), np.arange(-order, 0))


@pytest.mark.slow
def test_benchmark_steel_profile():
    plant = oracles.read_plant(oracles.data_file("mor/rail_5177.mat"))
    result = jaxmm.reduce(plant, 20)
    assert result.error <= 0.0447
    frequencies = np.geomspace(1e-9, 1e4, 90)
    exact = response(plant, 1j * frequencies)
    both = np.array([oracles.transfer(result.model, 1j * frequencies) - exact, exact])
    print(f"rail_5177: {result.error:.3g}, {abs(both[0]).max() / abs(exact).max():.2g}")
    squares = (np.abs(both) ** 2).sum(axis=(2, 3)) @ frequencies
    assert result.error == pytest.approx(np.sqrt(squares[0] / squares[1]), rel=2e-3)


@pytest.mark.slow
def test_a_projection_that_rounding_spoils_is_not_used(monkeypatch):
    rng = np.random.default_rng([13, *b"stored_twice"])
    drawn = forms.draw(rng)
    small, _, kept, _ = forms.stored_twice(drawn, rng)
    plant, order = forms.padded(small, drawn.rate), drawn.order + kept
    result = jaxmm.reduce(plant, order)
    expected = jaxmm.reduce(forms.chain(drawn, rng).system, drawn.order)
    assert result.status == jaxmm.Status.UNSTABLE_PART_KEPT
    assert result.error == pytest.approx(expected.error, rel=1e-3)
    # Too large to be made dense, it gets the same model or none.
    monkeypatch.setattr("jaxmm._references.matrices.sparse.MOST_MADE_DENSE", 0)
    try:
        assert jaxmm.reduce(plant, order).error == pytest.approx(result.error, rel=0.5)
    except jaxmm.ReductionError as error:
        assert "stored more than once" in str(error)


@pytest.mark.slow
def test_the_check_corrects_an_error_that_the_search_understated():
    plant = heated_cube(10)[0]
    reference, model = bind(plant, None).reference, jaxmm.reduce(plant, 2).model
    true = oracles.h2_error(plant, model)
    check = reference.data.check(reference, model, 1e-6 * true)
    assert 1e-3 * true < check.error <= true
    assert "own matrices show at least" in check.notes[0]
