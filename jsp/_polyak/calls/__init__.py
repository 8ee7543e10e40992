"""What `solve` and `path` share: checking arguments, chunks, resuming, derivatives."""
