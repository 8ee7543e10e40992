"""The iteration, the two solvers and the loop that drives them."""
