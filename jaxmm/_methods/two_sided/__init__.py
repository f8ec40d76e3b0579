"""The paper's method (Mao and Scarciotti): two experiments, then an estimator.

1. An impulse into the swapped interconnection, ϖ′ = Q ϖ + R y, gives e^(−Qt) ϖ → ΥB.
2. The two-sided interconnection also drives the plant by ω′ = S ω, u = L ω. In its
   steady state y = CΠ ω, and d − ϖ = ΥΠ ω for the surrogate state d.

`recorders` takes the snapshots, by `jaxmm.interconnections` or in the closed form of
`modal`, and one of `jaxmm.estimators` makes them moments. `experiments` joins and
checks the two, `timing` chooses when to take them, and `covariance` tells how far noise
moves the moments. Models are judged against a transient of the plant, to which
`transient_noise` gives the noise of the experiments.
"""

from .bench import bench_input as bench_input
from .bound import Settings as Settings
from .bound import Substitute as Substitute
from .bound import TwoExperiments as TwoExperiments
from .bound import can_be_wired as can_be_wired
from .covariance import ErrorBars as ErrorBars
from .covariance import error_bars as error_bars
from .covariance import rehearsed as rehearsed
from .experiments import Experiments as Experiments
from .stand_in import StandIn as StandIn
from .timing import PartialSchedule as PartialSchedule
from .timing import Schedule as Schedule
from .timing import as_window as as_window
from .timing import given_schedule as given_schedule
