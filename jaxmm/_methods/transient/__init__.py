"""Every moment of a plant, and a reference for it, from one recorded step response.

For Re s ≥ 0, W(s) = ∫ e^(−st) h(t) dt, with h the impulse response. That is the limit
of the paper's swapped estimate, so one experiment serves every set of points.

`preparation` brings the plant to rest. `step_tests`, `simulation` and `large` step it,
at times that `sampling` chooses, and `recording` checks the outcome. `responses` and
`transforms` make it moments, and `reference` a dense system. `cache` keeps both with
the plant.
"""

from .cache import cached as cached
from .noise import OutputNoise as OutputNoise
from .preparation import prepared as prepared
from .source import TransientSource as TransientSource
from .tracing import on_host as on_host
