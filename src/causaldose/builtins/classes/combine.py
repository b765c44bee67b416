"""Any classes in one calibrated test."""

import attrs

from causaldose.plugin import Combination, Design, FunctionSpace, OptionError, resolve, spaces_of


class Combine:
    """The smallest p-value among several classes, calibrated on shared draws.

    This is the min-p method of Westfall and Young (1993).

    Parameters
    ----------
    *classes
        Function classes, as names or objects, or one list of them.

    References
    ----------
    Westfall and Young (1993). Resampling-Based Multiple Testing. Wiley.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=a + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ... )
    >>> fit.test(function_class="combine('adaptive', 'indicator')").pvalue < 0.01
    True
    """

    methods_departure = "the use of several classes at once"

    def __init__(self, *classes: object) -> None:
        if len(classes) == 1 and isinstance(classes[0], list | tuple):
            classes = tuple(classes[0])
        if not classes:
            raise OptionError("Name the classes, as in combine('sobolev', 'indicator').")
        self.classes = tuple(resolve("function-class", spec) for spec in classes)
        self.needs = {need for c in self.classes for need in getattr(c.value, "needs", ())}

    def __repr__(self) -> str:
        return f"Combine({', '.join(map(repr, self.classes))})"

    @property
    def methods_text(self) -> str:
        """For the methods paragraph."""
        return f"the smallest p-value over {' and '.join(x.phrase for x in self.classes)}"

    def prepare(self, design: Design) -> Combination:
        """Gather the members of every class."""
        members: list[FunctionSpace] = []
        for component in self.classes:
            for space in spaces_of(component, design):
                name = f"{component.label}: {space.name}" if space.name else component.label
                members.append(attrs.evolve(space, name=name))
        return Combination(members=members)
