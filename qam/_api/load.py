"""qam.load."""

from typing import Any

from qam._api.many_quantiles import Fits
from qam._api.one_quantile import Fit
from qam._api.selected_terms import Selection, Selections
from qam._formula.functions import Functions
from qam._results import storage

_BUILDERS = {
    "fit": lambda model, estimates: Fit(model, *estimates),
    "fits": lambda model, estimates: Fits([Fit(model, estimate) for estimate in estimates]),
    "selection": Selection,
    "selections": lambda *found: Selections(found),
}


def load(path: storage.Path, *, functions: Functions | None = None) -> Any:
    """Open what `save` wrote: a `Fit`, `Fits`, `Selection` or `Selections`. No code is run.

    `functions` supplies again any of your own that the formula calls.
    """
    return storage.read(path, functions or {}, _BUILDERS)
