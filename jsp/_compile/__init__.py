"""Tracing users' functions, and keeping the programs compiled from them."""

from jsp._base.progress import announcing
from jsp._compile.descriptions import is_ours
from jsp._compile.jaxprs import bind
from jsp._compile.programs import program, runs_at_once
from jsp._compile.tracing import Traced, trace

__all__ = [
    "Traced",
    "announcing",
    "bind",
    "is_ours",
    "program",
    "runs_at_once",
    "trace",
]
