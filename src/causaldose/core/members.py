"""A function class as the engines and estimators see it: one basis, and checked members."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.core.component import Component
from causaldose.core.hypothesis import Design
from causaldose.errors import OptionError
from causaldose.numerics.arrays import Floats, chunks, frozen_floats
from causaldose.numerics.sobolev import Curves


@attrs.frozen(eq=False, kw_only=True)
class FunctionSpace:
    """A function class H on the observed doses. Only `basis` and `maximizer` are required.

    A member is h = basis @ c, and its score is `score @ c`. The statistic Psi is the largest
    score in the class.

    Attributes
    ----------
    basis
        Shape (n, D). The engines center it.
    maximizer
        Takes a score, shape (D,), and returns the c of a member that maximizes `score @ c`.
    suprema
        Takes M scores, shape (M, D), and returns Psi of each. It speeds up the test.
    constraints
        Takes two cvxpy expressions, a score and a scalar bound, and returns constraints that say
        Psi(score) <= bound. It makes bands exact. Without it, cutting planes approach them from
        outside.
    quadratic
        A matrix R, shape (K, D), if Psi(score) is the norm of R @ score. It gives the fastest
        bands, and stands in for `suprema` and `constraints`.
    freeze
        Takes a score and returns the R of a quadratic approximation to Psi around it. The paper's
        band, `roughness="plug-in"`, uses it.
    curves
        The candidate curves that the basis spans. That band uses them in place of the default ones.
    name
        What results call it when it is one member of a `Combination`.
    details
        Anything to report, such as a tuning parameter, as JSON-ready values.

    References
    ----------
    Hudson et al. (2024), "An approach to nonparametric inference on the causal dose response
    function", section 3.2.

    Examples
    --------
    The combinations of a line and a parabola whose coefficients are at most 1 in magnitude:

    >>> space = FunctionSpace(basis=np.vander(np.linspace(0, 1), 3)[:, :2], maximizer=np.sign)
    >>> space.maximizer(np.array([0.3, -0.1]))
    array([ 1., -1.])
    """

    basis: Floats
    maximizer: Callable[[Floats], Floats]
    suprema: Callable[[Floats], Floats] | None = None
    constraints: Callable[[Any, Any], list[Any]] | None = None
    quadratic: Floats | None = None
    freeze: Callable[[Floats], Floats] | None = None
    curves: Curves | None = None
    name: str = ""
    details: Mapping[str, Any] = attrs.field(factory=dict)


@attrs.frozen(eq=False, kw_only=True)
class Combination:
    """Several spaces in one calibrated test, whose statistic is their smallest p-value.

    Attributes
    ----------
    members
        The spaces. Those that share one `basis` array share its scores.
    for_band
        Makes the space that bands invert instead. Without it they invert the combined test.

    Examples
    --------
    >>> dose = np.linspace(0, 1)[:, None]
    >>> spaces = [quadratic_space(dose**k, np.eye(1), name=f"power {k}") for k in (1, 2)]
    >>> [space.name for space in Combination(members=spaces).members]
    ['power 1', 'power 2']
    """

    members: Sequence[FunctionSpace]
    for_band: Callable[[], FunctionSpace] | None = None


@attrs.frozen(eq=False)
class Member:
    """One of the classes in a `Combination`, or a plain class, as an estimator sees it.

    The members' bases stand side by side, and scores and coefficients span them all, shape (D,).

    Attributes
    ----------
    space, columns, owner
        What the class prepared, with its basis less what the null allows; its place in the whole
        basis; and the class itself.
    """

    space: FunctionSpace
    columns: slice
    owner: Component[Any]

    @property
    def _width(self) -> int:
        """The number of functions in its basis."""
        return int(self.columns.stop - self.columns.start)

    def maximizer(self, score: Floats) -> Floats:
        """The coefficients of the function with the largest score."""
        found = self.owner.call(self.space.maximizer, frozen_floats(score[self.columns]))
        coefficients = np.zeros(len(score))
        coefficients[self.columns] = self.owner.checked(found, (self._width,), "maximizer values")
        return coefficients

    def suprema(self, scores: Floats) -> Floats:
        """Psi of each row of `scores`, shape (M, D)."""
        parts = [self._suprema(scores[rows]) for rows in chunks(len(scores), 64 * self._width)]
        return np.concatenate(parts)

    def root(self, matrix: object) -> Floats:
        """Check the R of a quadratic form on this member's columns."""
        return self.owner.checked(matrix, (None, self._width), "a quadratic form")

    def frozen_at(self, score: Floats) -> "Member":
        """This member with Psi replaced by its quadratic approximation, where it offers one."""
        if self.space.freeze is None:
            return self
        root = self.root(self.owner.call(self.space.freeze, frozen_floats(score[self.columns])))
        return attrs.evolve(self, space=quadratic_space(self.space.basis, root))

    def _suprema(self, scores: Floats) -> Floats:
        own = frozen_floats(scores[:, self.columns])
        if self.space.suprema is not None:
            found = self.owner.call(self.space.suprema, own)
        elif self.space.quadratic is not None:
            projected = self.root(self.space.quadratic) @ own.T
            found = np.sqrt(np.einsum("ij,ij->j", projected, projected))
        else:
            found = np.array([score @ self.maximizer(score) for score in scores])
        return self.owner.checked(found, (len(scores),), "suprema")


@attrs.frozen(eq=False)
class Functions:
    """The functions to estimate scores for.

    Attributes
    ----------
    basis
        H, shape (n, D): every member's basis side by side, less what the null allows.
    members
        Each has `maximizer(score)` and `suprema(scores)`. A plain class has one.
    """

    basis: Floats = attrs.field(converter=frozen_floats)
    members: tuple[Member, ...]

    @classmethod
    def of(
        cls, spaces: list[FunctionSpace], function_class: Component[Any], design: Design
    ) -> "Functions":
        """Check a class's spaces, and put their bases side by side."""
        n = len(design.dose)
        blocks: list[Floats] = []
        columns: dict[int, slice] = {}
        for space in spaces:
            if id(space.basis) not in columns:
                block = function_class.checked(space.basis, (n, None), "basis values")
                start = sum(earlier.shape[1] for earlier in blocks)
                columns[id(space.basis)] = slice(start, start + block.shape[1])
                design.check_size(start + block.shape[1])
                blocks.append(block)
        basis = design.residualize(blocks[0] if len(blocks) == 1 else np.hstack(blocks))
        if not basis.any():
            raise OptionError(
                f"The {function_class} has no function that departs from the null on these "
                "doses, so there is nothing to test. Choose a richer class."
            )
        members = []
        for space in spaces:
            own = columns[id(space.basis)]
            # A view, so that a test of many rows does not hold its basis twice.
            shared = attrs.evolve(space, basis=frozen_floats(basis[:, own]))
            members.append(Member(shared, own, function_class))
        return cls(basis, tuple(members))


def prepare_functions(
    function_class: Component[Any], design: Design, *, for_band: bool = False
) -> Functions:
    """Ask a class for its spaces on this design, and check them."""
    spaces = spaces_of(function_class, design, for_band=for_band)
    return Functions.of(spaces, function_class, design)


def check_suprema(functions: Functions, score: Floats) -> None:
    """Refuse a Psi that no fixed class of functions could give, as seen around `score`."""
    advice = "causaldose.testing.check_component can say more."
    for member in functions.members:
        up, down, doubled = member.suprema(np.array([score, -score, 2 * score]))
        slack = 1e-2 * max(abs(up), abs(down))  # room for a numerical solver
        if min(up, down) < -slack:
            raise member.owner.broke(f"gave a negative supremum, so it does not maximize. {advice}")
        if abs(doubled - 2 * up) > slack:
            raise member.owner.broke(
                "gave a supremum that does not double with the score. Its maximizer must return a "
                f"member of one fixed, bounded set: normalize it. {advice}"
            )


def spaces_of(
    function_class: Component[Any], design: Design, *, for_band: bool = False
) -> list[FunctionSpace]:
    """The spaces that a class prepares: one, or a combination's members.

    Examples
    --------
    >>> from causaldose.plugin import resolve
    >>> dose = np.linspace(0, 1, 5)
    >>> design = Design(
    ...     dose=dose,
    ...     weights=np.ones(5),
    ...     units=np.arange(5),
    ...     pseudo_outcome=dose**2,
    ...     null_curve=np.zeros(5),
    ...     linear_null=False,
    ...     rng=np.random.default_rng(0),
    ... )
    >>> len(spaces_of(resolve("function-class", "indicator"), design))
    1
    """
    prepared = function_class.call(function_class.value.prepare, design)
    if for_band and isinstance(prepared, Combination) and prepared.for_band is not None:
        prepared = function_class.call(prepared.for_band)
    spaces = list(prepared.members) if isinstance(prepared, Combination) else [prepared]
    if not spaces or not all(isinstance(space, FunctionSpace) for space in spaces):
        raise function_class.broke(
            "must return a FunctionSpace from prepare(), or a Combination of one or more."
        )
    return spaces


def quadratic_space(basis: Floats, root: Floats, **fields: Any) -> FunctionSpace:
    """The space whose statistic is the norm of `root @ score`. `fields` go to `FunctionSpace`.

    Examples
    --------
    >>> space = quadratic_space(np.vander(np.linspace(0, 1), 3)[:, :2], np.eye(2))
    >>> space.maximizer(np.array([3.0, 4.0]))
    array([0.6, 0.8])
    """
    maximizer = functools.partial(norm_maximizer, root)
    return FunctionSpace(basis=basis, maximizer=maximizer, quadratic=root, **fields)


def norm_maximizer(root: Floats, score: Floats) -> Floats:
    """The coefficients c for which `score @ c` is the norm of `root @ score`."""
    projected = root @ score
    return root.T @ projected / (float(np.linalg.norm(projected)) or 1.0)
