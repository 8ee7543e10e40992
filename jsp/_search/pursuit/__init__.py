"""The refit solver for supports that are too large for a dense Hessian."""
