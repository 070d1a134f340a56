"""qam.load."""

from collections.abc import Callable
from typing import Any

from qam._api.many_quantiles import Fits
from qam._api.one_quantile import Fit
from qam._api.selected_terms import Selection, Selections
from qam._formula.functions import Functions
from qam._results.storage import archive
from qam._results.storage.designs import Saved
from qam._results.storage.records import read_fits, read_selections


def load(path: archive.Path, *, functions: Functions | None = None) -> Any:
    """Open a model that any release saved. No code is run.

    Parameters
    ----------
    path : str or path-like
        The file that ``save`` wrote.
    functions : dict of str to callable, optional
        Any of your own functions that the formula calls, supplied again.

    Returns
    -------
    Fit, Fits, Selection or Selections
        What was saved. It has no training rows, so methods that need rows must be given a table.

    Examples
    --------
    >>> import qam
    >>> qam.fit("y ~ 1", {"y": [1.0, 2, 4, 8, 16]}).save("median.qam")
    >>> qam.load("median.qam")
    <qam.Fit 'y ~ 1', tau=0.5, nobs=5>
    """

    def fits(saved: Saved) -> list[Fit]:
        model, estimates = read_fits(saved, functions or {})
        return [Fit(model, estimate) for estimate in estimates]

    builders: dict[str, Callable[[Saved], Any]] = {
        "fit": lambda saved: fits(saved)[0],
        "fits": lambda saved: Fits(fits(saved)),
        "selection": lambda saved: Selection(read_selections(saved, functions or {})[0]),
        "selections": lambda saved: Selections(read_selections(saved, functions or {})),
    }
    return archive.read(path, builders)
