"""The public drivers: `solve`, `path` and the optax transformation."""
