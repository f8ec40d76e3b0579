"""A whole program that reduces a .mat file by pyMOR's IRKA: FILE ORDER.

It imports nothing of jaxmm, so its time is what a user of pyMOR would wait.
"""

import sys

import scipy.io
import scipy.sparse
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.h2 import IRKAReductor
from threadpoolctl import threadpool_limits


def main(path: str, order: str) -> None:
    set_log_levels({"pymor": "ERROR"})
    stored = scipy.io.loadmat(path)
    A, B, C = (scipy.sparse.csc_matrix(stored[name], dtype=float) for name in "ABC")
    # Storage and threads are those of `peers.to_pymor` and `pages.timed_peer`.
    A = A if len(A.indptr) > 150 else A.toarray()
    with threadpool_limits(1, "blas"):
        plant = LTIModel.from_matrices(A, B.toarray(), C.toarray())
        print(IRKAReductor(plant).reduce(int(order)))


if __name__ == "__main__":
    main(*sys.argv[1:])
