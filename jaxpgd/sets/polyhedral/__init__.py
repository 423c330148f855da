"""Sets with several constraints at once."""

from jaxpgd.sets.polyhedral.box_section import BoxSection
from jaxpgd.sets.polyhedral.polyhedron import Polyhedron
from jaxpgd.sets.polyhedral.transport import Birkhoff, Transport

__all__ = ["Birkhoff", "BoxSection", "Polyhedron", "Transport"]
