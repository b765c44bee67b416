"""The tutorial's plugin. Each hook maps names to the classes that they stand for."""

from causaldose.plugin import hookimpl
from causaldose_example.bayesian import Bayesian
from causaldose_example.bumps import Bumps
from causaldose_example.foldwise import Foldwise
from causaldose_example.hajek import Hajek
from causaldose_example.thinned import Thinned

CAUSALDOSE_INTERFACE = 1


@hookimpl
def causaldose_function_classes() -> dict[str, type]:
    return {"bumps": Bumps}


@hookimpl
def causaldose_folds() -> dict[str, type]:
    return {"thinned": Thinned}


@hookimpl
def causaldose_estimators() -> dict[str, type]:
    return {"hajek": Hajek, "foldwise": Foldwise}


@hookimpl
def causaldose_bootstraps() -> dict[str, type]:
    return {"bayesian": Bayesian}
