"""The iteration as an optax transformation."""
