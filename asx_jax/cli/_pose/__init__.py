"""`asx-jax lift`, `fit-prior` and `demo pose`."""
