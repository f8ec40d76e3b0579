"""Expected values in 200 digits, for systems whose entries are taken as exact."""

import decimal
import functools

import numpy as np
import scipy.sparse


def precise(function):
    @functools.wraps(function)
    def wrapped(*arguments):
        with decimal.localcontext(prec=200, Emax=decimal.MAX_EMAX):
            return function(*arguments)

    return wrapped


def exact(values):
    values = values.toarray() if scipy.sparse.issparse(values) else values
    return np.vectorize(decimal.Decimal, [object])(np.asarray(values, float))


def _solve(matrix, right):
    table = np.hstack([matrix, right])
    for k in range(len(table)):
        pivot = k + np.argmax(abs(table[k:, k]))
        table[[k, pivot]] = table[[pivot, k]]
        row = table[k] / table[k, k]
        table = table - np.outer(table[:, k], row)
        table[k] = row
    return table[:, len(table) :]


@precise
def from_matrices(system):
    A, B, C = map(exact, (system.A, system.B, system.C))
    if getattr(system, "E", None) is not None:
        A, B = (_solve(exact(system.E), x) for x in (A, B))
    return A, B, C


def _companion(top, bottom):
    order = len(bottom) - 1
    top = np.append(exact(np.zeros(order + 1 - len(top))), top) / bottom[0]
    A = exact(np.eye(order, k=-1))
    A[0] = -bottom[1:] / bottom[0]
    return A, exact(np.eye(order, 1)), (top[1:] + top[0] * A[0])[None]


@precise
def from_coefficients(top, bottom):
    return _companion(exact(top), exact(bottom))


@precise
def from_roots(zeros, poles, gain):
    def expanded(roots):
        product = exact([1])
        for root in np.asarray(roots, complex):
            one, a, b = exact([1, root.real, root.imag])
            if root.imag >= 0:
                factor = [one, -2 * a, a * a + b * b] if b else [one, -a]
                product = np.convolve(product, np.array(factor))
        return product

    return _companion(exact(gain) * expanded(zeros), expanded(poles))


def _series(system, shift):
    A, B, C = system
    if shift is None:
        return A, B, C
    identity = exact(shift * np.eye(len(A)))
    joint = _solve(identity - A, np.hstack([identity + A, B]))
    return joint[:, : len(A)], joint[:, len(A) :], C


def _inner(first, second):
    """Σ of the products of the two pulse responses, for each channel."""
    (M, G, C), (N, H, D) = first, second
    sums = [np.outer(g, h) for g, h in zip(G.T, H.T, strict=True)]
    tiny = decimal.Decimal(10) ** -2000
    for _ in range(90):
        steps = [M @ X @ N.T for X in sums]
        sums = [X + step for X, step in zip(sums, steps, strict=True)]
        pairs = zip(sums, steps, strict=True)
        if all(np.all(abs(step) * 10**60 <= abs(X) + tiny) for X, step in pairs):
            return np.transpose([np.sum((C @ X) * D, axis=1) for X in sums])
        M, N = (M @ M,) * 2 if M is N else (M @ M, N @ N)
    raise ValueError("a system is unstable")


@precise
def channel_norms(plant, model):
    """Each channel's H2 norms of the error and of the plant, up to one factor."""
    shift = None
    if model.dt is None:
        shift = np.exp(np.linalg.slogdet(np.asarray(model.A))[1] / model.order)
    full, small = _series(plant, shift), _series(from_matrices(model), shift)
    norm = _inner(full, full)
    distance = norm - 2 * _inner(full, small) + _inner(small, small)
    return (np.sqrt((abs(x) / norm.sum()).astype(float)) for x in (distance, norm))


def h2_error(plant, model):
    """The relative error of a model, against the outcome of a `from_*` function."""
    distance, norm = channel_norms(plant, model)
    return np.linalg.norm(distance) / np.linalg.norm(norm)
