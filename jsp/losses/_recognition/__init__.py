"""Recognising g(Xθ) + h(θ) in the trace of a plain function.

`products` finds Xθ, `terms` splits the rest into g and h, and `objective` joins g and
h into the objective that a built-in loss has.
"""

from jsp.losses._recognition.objective import recognised

__all__ = ["recognised"]
