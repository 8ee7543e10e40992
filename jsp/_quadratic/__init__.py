"""Many least-squares problems that share one matrix, each with its own support."""
