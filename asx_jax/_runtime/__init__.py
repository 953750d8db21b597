"""The one boundary between the host and JAX."""
