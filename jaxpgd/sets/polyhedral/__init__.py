"""Sets with several constraints at once."""

from jaxpgd.sets.polyhedral.polyhedron import Polyhedron

__all__ = ["Polyhedron"]
