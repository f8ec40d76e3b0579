import jax
import numpy as np
import oracles
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sparse
import scipy.sparse.linalg

import jaxmm
from jaxmm._methods.method import bind
from jaxmm._plants.second_order import second_order
from jaxmm._references.matrices import prepared_matrices

POINTS = np.array([0.3j, 1 + 2j, 30j])
CORE = oracles.random_plant(0, states=6)


def hidden(index, force, sensor, mixed=True, core=CORE):
    """`core` and a chain of algebraic states, which adds −sensor (I − sN)⁻¹ force."""
    A, B, C = oracles.matrices(core)
    E = scipy.linalg.block_diag(np.eye(len(A)), np.eye(index, k=1))
    A = scipy.linalg.block_diag(A, np.eye(index))
    B, C = np.append(B, force), np.append(C, sensor)
    rng = np.random.default_rng(1)
    left, right = (
        10 ** rng.uniform(-4, 4, (len(A), 1))
        * (np.linalg.qr(rng.normal(size=A.shape))[0] if mixed else np.eye(len(A)))
        for _ in range(2)
    )
    A, E = left @ A @ right.T, left @ E @ right.T
    return jaxmm.StateSpace(A, left @ B, C @ right.T, 0.5, core.dt, E=E)


def response(plant, points):
    A, E = sparse.csc_array(plant.A), sparse.csc_array(plant.E)
    B, C = np.asarray(plant.B, complex), np.asarray(plant.C)
    return np.array([C @ scipy.sparse.linalg.splu(s * E - A).solve(B) for s in points])


def peak_error(plant, model, points):
    exact = response(plant, points)
    return abs(oracles.transfer(model, points) - exact).max() / abs(exact).max()


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize(
    ("force", "sensor"),
    [([2], [3]), ([2, 0], [3, 1]), ([1, 2], [0, 3]), ([1, 2, 0], [0, 3, 1])],
)
def test_the_constant_at_infinity_goes_into_d(force, sensor, mixed):
    plant = hidden(len(force), force, sensor, mixed)
    stable, unstable, *_ = bind(plant).reference.build()
    assert unstable is None and stable.order == CORE.order
    np.testing.assert_allclose(stable.D, [[0.5 - 6]], rtol=1e-9)
    expected = oracles.transfer(CORE, POINTS) + 0.5 - 6
    np.testing.assert_allclose(oracles.transfer(stable, POINTS), expected, rtol=1e-8)


def test_every_call_sees_the_same_proper_plant():
    plant, points = hidden(2, [2, 0], [3, 1]), jaxmm.Points([1 + 1j])
    found, expected = jaxmm.moments(plant, points), jaxmm.moments(CORE, points)
    np.testing.assert_allclose(found.two_sided, expected.two_sided, rtol=1e-8)
    np.testing.assert_allclose(found.feedthrough, [[-5.5]])
    model = jax.jit(lambda points: jaxmm.interpolate(plant, points))(points)
    expected = oracles.transfer(CORE, 1 + 1j) - 5.5
    np.testing.assert_allclose(oracles.transfer(model, 1 + 1j), expected, rtol=1e-8)
    other = oracles.random_plant(1, states=2)
    assert jaxmm.h2_error(plant, other) == pytest.approx(oracles.h2_error(CORE, other))


def test_discrete_time():
    core = oracles.random_plant(0, states=6, dt=0.1)
    stable = bind(hidden(1, [2], [3], core=core)).reference.stable
    expected = oracles.transfer(core, POINTS) - 5.5
    np.testing.assert_allclose(oracles.transfer(stable, POINTS), expected, rtol=1e-8)
    with pytest.raises(jaxmm.ReductionError, match="-6·z.*future samples"):
        bind(hidden(2, [0, 2], [3, 0], core=core))


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize(
    ("force", "sensor", "growth"),
    [
        ([0, 2], [3, 0], r"-6·s\."),
        ([0, 1e-6], [1, 0], r"-1e-06·s\."),
        ([0, 0, 2], [3, 0, 0], r"-6·s\^2"),
    ],
)
def test_an_improper_plant_is_named(force, sensor, growth, mixed):
    with pytest.raises(jaxmm.ReductionError, match=f"improper.*{growth}"):
        jaxmm.reduce(hidden(len(force), force, sensor, mixed), 2)


@pytest.mark.parametrize("row", [[0, 0], [0.1, 0.3]])
def test_a_singular_pencil_is_named(row):
    E = np.array([[1, 3], row])
    with pytest.raises(jaxmm.InputError, match="singular for every s"):
        jaxmm.reduce(jaxmm.StateSpace(-0.7 * E, [1, 0], [1, 1], E=E), 1)


def test_a_plant_with_no_dynamics_is_a_gain():
    plant = jaxmm.StateSpace(-np.diag([2, 4]), [1, 1], [1, 1], E=np.zeros((2, 2)))
    stable = bind(plant).reference.stable
    assert stable.order == 0
    np.testing.assert_allclose(stable.D, [[0.75]])


@pytest.mark.parametrize("algebraic", [0, 1])
def test_femtofarads_beside_farads_are_not_zero(algebraic):
    masses = np.array([1, 1e-9, 1e-18] + [0] * algebraic)
    ones = np.ones(len(masses))
    plant = jaxmm.StateSpace(-np.diag(ones), ones, ones, E=np.diag(masses))
    reduced = prepared_matrices(plant).system
    np.testing.assert_allclose(np.sort(abs(reduced.poles())), [1, 1e9, 1e18])
    np.testing.assert_allclose(reduced.D, [[algebraic]])


def ladder(size):
    return sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(size, size))


def test_a_sparse_ladder_whose_end_nodes_have_no_capacitor():
    size = 700
    capacitors = 1e-12 * (np.arange(size) % 3 > 0)
    port = np.eye(1, size)[0]
    plant = jaxmm.StateSpace(ladder(size), port, port, E=sparse.diags_array(capacitors))
    # At infinity the capacitors are shorts, which leaves two resistors in parallel.
    np.testing.assert_allclose(
        jaxmm.moments(plant, jaxmm.Points([1e9])).feedthrough, 0.5
    )
    model = bind(plant).interpolate(jaxmm.Points([1e8j, 1e11j]))
    assert peak_error(plant, model, np.array([1e8j, 1e11j])) < 1e-10
    stable, unstable, *_ = bind(plant).reference.build()
    assert unstable is None
    assert peak_error(plant, stable, 1j * np.geomspace(1e5, 1e17, 30)) < 1e-5


def test_a_sparse_plant_under_constraints():
    size, count = 600, 100
    rng = np.random.default_rng(0)
    G = sparse.kron(sparse.eye_array(count), np.array([[1.0, -2, 0, 1, 0, 0]]))
    A = sparse.block_array(
        [[ladder(size) - 0.01 * sparse.eye_array(size), G.T], [G, None]]
    )
    E = sparse.diags_array(1.0 * (np.arange(size + count) < size))
    B, C = rng.normal(size=(2, size + count))
    # Forcing a constraint and reading its multiplier takes a derivative of the input.
    with pytest.raises(jaxmm.ReductionError, match="improper"):
        bind(jaxmm.StateSpace(A, B, C, E=E))
    B[size:] = 0
    plant = jaxmm.StateSpace(A, B, C, E=E)
    stable, unstable, *_ = bind(plant).reference.build()
    assert unstable is None
    constant = -C[size:] @ np.linalg.solve((G @ G.T).toarray(), G @ B[:size])
    np.testing.assert_allclose(stable.D, [[constant]], rtol=1e-10)
    assert peak_error(plant, stable, 1j * np.geomspace(1e-3, 1e5, 30)) < 1e-6


def benchmark(name):
    return scipy.io.loadmat(oracles.data_file(name))


def test_benchmark_second_order_beam():
    M, D, K, B, C = (benchmark("mor/LF10.mat")[key].toarray() for key in "MDKBC")
    result = jaxmm.reduce(second_order(M, D, K, B, C), 4)
    s = 1j * np.geomspace(1e-2, 1e8, 400)
    exact = np.array([C @ np.linalg.solve(x * x * M + x * D + K, B) for x in s])
    miss = abs(oracles.transfer(result.model, s) - exact).max() / abs(exact).max()
    print(f"LF10: {result.error:.3g}, {miss:.2g}")
    assert result.model.is_stable() and miss < 1e-6


def test_benchmark_discrete_heat_rod():
    stored = benchmark("slicot/heat-disc.mat")
    plant = jaxmm.StateSpace(*(stored[key] for key in "ABC"), dt=0.1, E=stored["E"])
    result = jaxmm.reduce(plant, 4)
    assert result.error == pytest.approx(
        oracles.h2_error(plant, result.model), rel=1e-4
    )
    circle = np.exp(1j * np.geomspace(1e-4, np.pi, 100))
    miss = peak_error(plant, result.model, circle)
    print(f"heat-disc: {result.error:.3g}, {miss:.2g}")
    assert miss < 0.002


@pytest.mark.slow
def test_benchmark_power_grid_keeps_its_one_unstable_pole():
    stored = benchmark("mor/bips98_606.mat")
    plant = jaxmm.StateSpace(*(stored[key] for key in "Abcd"), E=stored["E"])
    result = jaxmm.reduce(plant, 40)
    poles = np.asarray(result.model.poles())
    expected = scipy.sparse.linalg.eigs(plant.A, 1, plant.E, sigma=0.01)[0]
    np.testing.assert_allclose(poles[poles.real >= 0], expected, rtol=1e-7)
    miss = peak_error(plant, result.model, 1j * np.geomspace(1e-3, 1e4, 60))
    print(f"bips98_606: {result.error:.3g}, {miss:.2g}")
    assert miss < 0.02


@pytest.mark.slow
def test_benchmark_circuit_is_improper_but_for_one_port():
    stored = benchmark("slicot/MNA_1.mat")
    A, B, E = stored["A"], stored["B"].toarray(), stored["E"]
    plant = jaxmm.StateSpace(A, B, B.T, E=E)
    with pytest.raises(jaxmm.ReductionError, match="input 5 to output 5") as caught:
        jaxmm.reduce(plant, 10)
    capacitance = response(plant, [1e17 + 0j])[0, 7, 7].real / 1e17
    assert f"input 8 to output 8 it grows like {capacitance:.4g}·s" in str(caught.value)
    port = jaxmm.StateSpace(A, B[:, 4], B[:, 4], E=E)
    model = prepared_matrices(port).system
    assert model.order == 256 and model.is_stable()
    s = 1j * np.geomspace(1e3, 1e14, 20)
    np.testing.assert_allclose(model.transfer(s), response(port, s), rtol=1e-6)


@pytest.mark.parametrize("lags", [3, 10, 17])
def test_lags_in_series_behind_an_algebraic_output(lags):
    A = np.diag(np.append(-np.linspace(1, 2, lags), -1)) + np.eye(lags + 1, k=-1)
    B, C = np.eye(lags + 1)[[0, -1]]
    plant = jaxmm.StateSpace(A, B, C, E=np.diag(1 - C))
    result = jaxmm.reduce(plant, 2)
    plain = jaxmm.StateSpace(A[:-1, :-1], B[:-1], C[1:])
    assert result.error == pytest.approx(oracles.h2_error(plain, result.model), 1e-6)
    assert not np.any(result.model.D)


@pytest.mark.parametrize("masses", [10, 320])
@pytest.mark.slow
def test_a_chain_with_a_rigid_link_has_index_three(masses):
    identity, ends = sparse.eye_array(masses), np.eye(masses)[[0, -1]]
    line, link = identity - ladder(masses), sparse.csr_array(ends[:1] - ends[1:])
    E = sparse.block_diag([identity, 80 * identity, sparse.csr_array((1, 1))])
    A = sparse.block_array(
        [[None, identity, None], [-2 * line, -4 * line, -link.T], [link, None, None]]
    )
    B, C = np.eye(2 * masses + 1)[[masses, masses // 2 if masses < 50 else 4]]
    result = jaxmm.reduce(jaxmm.StateSpace(A, B, C, E=E), 4)
    N = scipy.linalg.null_space(link.toarray())
    K = N.T @ line @ N
    free = second_order(80 * N.T @ N, 4 * K, 2 * K, N[0], C[:masses] @ N)
    assert result.error == pytest.approx(oracles.h2_error(free, result.model), 1e-4)
