"""The paper's method (Mao and Scarciotti): two experiments, then an estimator.

1. An impulse into the swapped interconnection, ϖ′ = Q ϖ + R y, gives e^(−Qt) ϖ → ΥB.
2. The two-sided interconnection also drives the plant by ω′ = S ω, u = L ω. In its
   steady state y = CΠ ω, and d − ϖ = ΥΠ ω for the surrogate state d.

`recorders` takes the snapshots, by `jaxmm.interconnections` or in closed form, and one
of `jaxmm.estimators` makes them moments. `checks` tells whether they can be trusted.
"""

from .bench import bench_input as bench_input
from .recorders import NoiseLike as NoiseLike
from .recorders import Schedule as Schedule
from .recorders import SolverRecorder as SolverRecorder
from .source import TwoSidedSource as TwoSidedSource
from .source import can_be_wired as can_be_wired
