"""Networks that are pruned while they train."""
