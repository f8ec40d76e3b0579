"""`reduce` on each kind of plant, for each objective and each further request.

`python tests/combinations.py FILE` writes what it gives, as tests/fixtures/pins.json
holds it. Write that file again only for a change that is meant to alter results.
"""

import functools
import itertools
import json
import re
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse

import jaxmm

ORDER, STEP = 3, 0.05
FREQUENCIES = np.array([0.3, 2.0, 6.0])


@functools.cache
def circuit(ports=1):
    """A passive impedance of three resonances and two lags."""
    blocks = [[[-d, w], [-w, -d]] for d, w in ((0.4, 2), (0.9, 5), (2.0, 11))]
    A = scipy.linalg.block_diag(*blocks, -1.0, -7.0)
    B = np.array([[2, 0, 1, 0, 0.7, 0, 1, 0.6], [0.5, 0, -1, 0, 1, 0, 0.3, 1]]).T
    return jaxmm.StateSpace(A, B[:, :ports], B[:, :ports].T, 0.1 * np.eye(ports))


def matrices(plant):
    return tuple(np.asarray(x) for x in (plant.A, plant.B, plant.C, plant.D))


def discrete():
    *sampled, _ = scipy.signal.cont2discrete(matrices(circuit()), STEP, "bilinear")
    return jaxmm.StateSpace(*sampled, STEP)


def with_state(rate, mass):
    A, B, C, D = matrices(circuit())
    E = None if mass else np.diag([1.0] * len(A) + [0.0])
    A = scipy.linalg.block_diag(A, rate)
    return jaxmm.StateSpace(A, np.vstack([B, [1]]), np.hstack([C, [[1]]]), D, E=E)


def sparse():
    A = scipy.sparse.diags_array([1, -2.01, 1], offsets=[-1, 0, 1], shape=(700, 700))
    B = np.eye(700)[0]
    return jaxmm.StateSpace(5 * A, B, B, 0.1)


def simulator():
    A, B, C, D = matrices(circuit())
    return jaxmm.Simulator(
        lambda t, x, u: A @ x + B @ u, lambda t, x, u: C @ x + D @ u, np.zeros(len(A))
    )


def late_response(u, samples):
    sampled = scipy.signal.cont2discrete(matrices(circuit()), STEP)
    late = np.vstack([np.zeros((samples, 1)), u])[: len(u)]
    return scipy.signal.dlsim(sampled, late)[1]


def black_box(late):
    # With feedthrough, the samples alone leave the hold in doubt.
    return jaxmm.BlackBox(
        lambda u: 3 + late_response(u, late), STEP, hold="zero", progress=False
    )


def record(late):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(1500, 1))
    y = late_response(u, late) + 0.01 * rng.normal(size=u.shape)
    return jaxmm.Record(5 + u, 2 + y, STEP)


def samples(late, ports=1):
    w = np.geomspace(0.05, 40, 120)
    noise = 1e-3 * np.random.default_rng(0).normal(size=(len(w), ports, ports))
    values = np.asarray(circuit(ports).frequency_response(w)) + noise
    lag = np.exp(-1j * w * late * STEP)[:, None, None]
    return jaxmm.FrequencyResponse(w, values * lag, kind="impedance")


# Each takes the samples by which the plant is late, where it can be.
PLANTS = {
    "dense": lambda late: circuit(),
    "two ports": lambda late: circuit(2),
    "discrete": lambda late: discrete(),
    "unstable": lambda late: with_state(0.5, mass=True),
    "descriptor": lambda late: with_state(-1.0, mass=False),
    "sparse": lambda late: sparse(),
    "simulator": lambda late: simulator(),
    "black box": black_box,
    "record": record,
    "samples": samples,
    "two-port samples": functools.partial(samples, ports=2),
}


def loss(plant, model):
    w = np.linspace(0.5, 8, 12)
    return jnp.sum(abs(plant.frequency_response(w) - model.frequency_response(w)) ** 2)


OBJECTIVES = {
    "H2": lambda: None,
    "band": lambda: jaxmm.H2(focus=(1, 8), equalize=True),
    "peak": lambda: jaxmm.Peak(),
    "loss": lambda: loss,
}
REQUESTS = {
    "order": dict(order=ORDER),
    "tol": dict(tol=0.12),
    "no order": dict(),
    "match": dict(order=ORDER, match=[0.0]),
    "passive": dict(order=ORDER, passive=True),
    "reciprocal": dict(order=ORDER, reciprocal=True),
    "delay": dict(order=ORDER, delay=True),
}
# A loss compiles for each order, so it is tried at one.
CASES = [
    case
    for case in itertools.product(PLANTS, OBJECTIVES, REQUESTS)
    if case[1:] not in (("loss", "tol"), ("loss", "no order"))
]


@functools.cache
def plant_of(name, late):
    return PLANTS[name](late)


def without_numbers(text):
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "#", text)


def outcome(plant, objective, request):
    """The model, the error and the notes; or the refusal."""
    plant = plant_of(plant, 6 if request == "delay" else 0)
    try:
        with warnings.catch_warnings(action="ignore"):
            result = jaxmm.reduce(
                plant, objective=OBJECTIVES[objective](), **REQUESTS[request]
            )
    except (jaxmm.InputError, jaxmm.ReductionError) as error:
        return {"refusal": without_numbers(str(error))}
    values = np.ravel(result.model.frequency_response(FREQUENCIES))
    return {
        "order": result.model.order,
        "status": str(result.status),
        "objective": without_numbers(result.objective),
        "has_points": result.points is not None,
        "notes": sorted(map(without_numbers, result.notes)),
        "error": float(f"{result.error:.5g}"),
        "delay": round(result.delay, 5),
        "response": [float(f"{x:.5g}") for x in (*values.real, *values.imag)],
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = [f'"{", ".join(case)}": {json.dumps(outcome(*case))}' for case in CASES]
    with open(sys.argv[1], "w", encoding="utf-8") as stream:
        stream.write("{\n" + ",\n".join(lines) + "\n}\n")
