"""From each kind of plant to its `Reference`. A folder is entered by its `__init__`."""
