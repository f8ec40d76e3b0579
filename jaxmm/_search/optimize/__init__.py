"""`optimize`: gradient descent on the points, by optax, from one start or many."""
