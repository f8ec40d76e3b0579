"""The reference of frequency samples, with their delay and their causality."""

from .causality import on_causality as on_causality
from .delay import on_delay as on_delay
from .reference import fitted_at as fitted_at
from .reference import samples_reference as samples_reference
