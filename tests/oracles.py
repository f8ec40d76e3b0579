"""Expected values computed by NumPy and SciPy alone, and plants to test on."""

import os

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import jaxmm
from experiments.data import data_folder

DATA = data_folder()

PAPER_DIRECT = np.array(
    [2.3, 19.89, 11.77, 6.73, 17.13, 17.8, 28.77, 40.4, 33.43, 45.2]
)
PAPER_SWAPPED = np.array([0.01, 5.22, 10.3, 13.5, 22.2, 24.5, 36, 42.4, 55.9, 70])


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in the data folder: run `make data`")
    return DATA / name


def rows_to_run(every, quick):
    """The quick rows of a table of benchmarks, or with JAXMM_ALL_ROWS=1 every one."""
    return list(every if os.environ.get("JAXMM_ALL_ROWS") else quick)


def dense(matrix):
    return np.asarray(
        matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, float
    )


def read_plant(path, inputs=slice(None), outputs=slice(None)):
    stored = scipy.io.loadmat(path)
    B, C = dense(stored["B"])[:, inputs], dense(stored["C"])[outputs]
    return jaxmm.StateSpace(stored["A"], B, C, E=stored.get("E"))


def matrices(system):
    A, B, C = dense(system.A), dense(system.B), dense(system.C)
    if system.E is not None:
        A, B = np.linalg.solve(dense(system.E), A), np.linalg.solve(dense(system.E), B)
    return A, B, C


def random_plant(seed, states=8, inputs=1, outputs=1, dt=None):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states))
    A = A - A.T + 0.3 * rng.normal(size=(states, states))
    A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(states)
    B, C = rng.normal(size=(states, inputs)), rng.normal(size=(outputs, states))
    return jaxmm.StateSpace(A if dt is None else scipy.linalg.expm(A * dt), B, C, dt=dt)


def transfer(system, points, derivative=0):
    """(−1)ᵏ/k! times the k-th derivative, of shape (points, outputs, inputs)."""
    A, B, C = matrices(system)
    inverses = [np.linalg.inv(s * np.eye(len(A)) - A) for s in np.atleast_1d(points)]
    values = [C @ np.linalg.matrix_power(M, derivative + 1) @ B for M in inverses]
    return np.array(values) + (derivative == 0) * np.asarray(system.D)


def h2_norm(A, B, C, discrete=False):
    if discrete:
        gramian = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
    else:
        gramian = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    return np.sqrt(abs(np.trace(C @ gramian @ C.T)))


def h2_error(plant, model):
    (A, B, C), (Ar, Br, Cr) = matrices(plant), matrices(model)
    discrete, poles = plant.dt is not None, np.linalg.eigvals(Ar)
    if np.any(np.abs(poles) >= 1 if discrete else poles.real >= 0):
        return np.inf
    joint = scipy.linalg.block_diag(A, Ar), np.vstack([B, Br]), np.hstack([C, -Cr])
    return h2_norm(*joint, discrete) / h2_norm(A, B, C, discrete)


def sylvester(plant, direct_generator, swapped_generator):
    """Π and Υ."""
    A, B, C = matrices(plant)
    S, L = dense(direct_generator.S), dense(direct_generator.L)
    Q, R = dense(swapped_generator.Q), dense(swapped_generator.R)
    solve = scipy.linalg.solve_sylvester
    return solve(A, -S, -B @ L), solve(Q, -A, R @ C)


def finite_differences(function, x, step=1e-6):
    x = np.asarray(x, float)
    steps = step * np.eye(x.size).reshape(x.size, *x.shape)
    slopes = [(function(x + h) - function(x - h)) / (2 * step) for h in steps]
    return np.reshape(slopes, x.shape)


def balanced_truncation(plant, order):
    A, B, C = matrices(plant)
    factors = []
    for a, b in ((A, B), (A.T, C.T)):
        values, vectors = np.linalg.eigh(
            scipy.linalg.solve_continuous_lyapunov(a, -b @ b.T)
        )
        factors.append(vectors * np.sqrt(np.abs(values)))
    left, hankel, right = np.linalg.svd(factors[1].T @ factors[0])
    V = factors[0] @ right[:order].T / np.sqrt(hankel[:order])
    W = factors[1] @ left[:, :order] / np.sqrt(hankel[:order])
    return jaxmm.StateSpace(W.T @ A @ V, W.T @ B, C @ V)


def defective_plant(states=4):
    """Two equal plants in series: each pole is double, with one eigenvector."""
    A, B, C = matrices(random_plant(1, states))
    joint = np.block([[A, B @ C], [0 * A, A]])
    return jaxmm.StateSpace(joint, np.vstack([0 * B, B]), np.hstack([C, 0 * C]))


def projection(plant, direct, swapped, right=None, left=None):
    """The model on orthonormal bases, and the condition number of ΥΠ.

    Without directions, the entries take the channels in turn.
    """
    A, B, C = matrices(plant)

    def krylov(a, b, points, directions):
        if directions is None:
            directions = np.eye(b.shape[1])[np.arange(len(points)) % b.shape[1]]
        vectors = [
            np.linalg.solve(s * np.eye(len(a)) - a, b @ d[:, None])
            for s, d in zip(np.asarray(points), np.asarray(directions), strict=True)
        ]
        parts = [[v.real, v.imag] if v.imag.any() else [v.real] for v in vectors]
        return np.hstack(sum(parts, []))

    right, left = krylov(A, B, direct, right), krylov(A.T, C.T, swapped, left)
    V, W = np.linalg.qr(right)[0], np.linalg.qr(left)[0]
    W = np.linalg.solve(W.T @ V, W.T)
    model = jaxmm.StateSpace(W @ A @ V, W @ B, C @ V, dt=plant.dt)
    return model, np.linalg.cond(left.T @ right)
