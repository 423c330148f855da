"""Where earlier releases defined their classes. A pickle names a class by that place."""

import sys

from jaxpgd._api import diagnostics
from jaxpgd._base import layout, module
from jaxpgd._contracts import everywhere, method, operator, plain_functions
from jaxpgd._engine import solution, status

MOVED = {
    "_core.functions": plain_functions,
    "_core.layout": layout,
    "_core.module": module,
    "_core.operator": operator,
    "_core.unconstrained": everywhere,
    "_solve.diagnostics": diagnostics,
    "_solve.solution": solution,
    "_solve.status": status,
    "methods.base": method,
}

# Python looks for a package before it looks for a module in it.
sys.modules.update(dict.fromkeys(["jaxpgd._core", "jaxpgd._solve"], sys.modules[__name__]))
sys.modules.update({f"jaxpgd.{old}": new for old, new in MOVED.items()})
