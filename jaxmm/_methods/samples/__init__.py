"""Frequency samples as a source. They are moments already, and `fitter` models them."""

from .causality import on_causality as on_causality
from .delay import advanced as advanced
from .delay import best_delay as best_delay
from .delay import delay_for_any_order as delay_for_any_order
from .fitter import SampleFitter as SampleFitter
from .orders import held_out_order as held_out_order
from .source import SamplesSource as SamplesSource
