"""CVXPY problems as layers. It needs the extra: `pip install 'jaxpgd[cvxpy]'`."""

try:
    from jaxpgd.cvxpy._layer import CvxpyLayer
except ModuleNotFoundError as error:
    if error.name != "cvxpy":
        raise
    raise ModuleNotFoundError(
        "jaxpgd.cvxpy needs CVXPY. Install it with: pip install 'jaxpgd[cvxpy]'", name="cvxpy"
    ) from error

__all__ = ["CvxpyLayer"]
