"""Recognising g(Xθ) + h(θ) in the trace of a plain function.

`products` finds Xθ, `terms` parts the rest into g and h, and `objective` puts them
together again as the objective that a built-in loss has.
"""

from jsp.losses._recognition.objective import recognised

__all__ = ["recognised"]
