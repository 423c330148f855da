"""One row for each way to use each public method, as a function of L, a bound on the curvature."""

import optax

from jaxpgd import methods

ROWS = {
    "AugmentedLagrangian": lambda L: methods.AugmentedLagrangian(),
    "PrimalDual": lambda L: methods.PrimalDual(),
    "FISTA": lambda L: methods.FISTA(),
    "InteriorPoint": lambda L: methods.InteriorPoint(),
    "Newton": lambda L: methods.Newton(),
    "PANOC": lambda L: methods.PANOC(),
    "ProximalGradient": lambda L: methods.ProximalGradient(),
    "Backtracking": lambda L: methods.ProximalGradient(methods.Backtracking(8 / L)),
    "Subgradient": lambda L: methods.Subgradient(1 / L, average=False),
    "MirrorDescent": lambda L: methods.MirrorDescent(),
    "ProximalPoint": lambda L: methods.ProximalPoint(),
    "Optax": lambda L: methods.Optax(optax.sgd(1 / L, momentum=0.5)),
}
