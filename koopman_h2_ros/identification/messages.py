"""Reads a ``polytope`` message of either kind."""

from collections.abc import Callable
from typing import Any

from ..documents import decoding
from .candidates import Candidates
from .inverse.polytope import JointPolytope

AnyPolytope = Candidates | JointPolytope


def read_polytope(text: str, observables: Callable[..., Any] | None = None) -> AnyPolytope:
    """Return the message's content."""
    with decoding("polytope", text) as stored:
        if "inverse" in stored:
            return JointPolytope.from_document(stored)
        return Candidates.from_document(stored, observables)
