"""Several terms at once: exact proxes of sums where they are known, and a solve for the rest."""

from jaxpgd.calculus.splitting.image import precompose

__all__ = ["precompose"]
