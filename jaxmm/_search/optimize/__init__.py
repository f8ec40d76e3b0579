"""`optimize`: gradient descent on one set of points, by optax."""
