"""The pieces of a paper's methods paragraph that need only a result's provenance."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import attrs

from causaldose.core.component import is_sentence
from causaldose.core.hooks import KINDS, PROJECT, Kind
from causaldose.core.provenance import Description, Provenance, described
from causaldose.core.sample import DataRecord
from causaldose.render import design, words
from causaldose.render.kinds import OPENING, REFERENCES, SOFTWARE
from causaldose.render.safe import for_terminal
from causaldose.tables.text import plural

ONE_CURVE = "the estimate of one curve for everyone"

_BALANCING = (
    "Chernozhukov V, Newey WK, Singh R (2022). Automatic debiased machine learning of causal and "
    "structural effects. Econometrica 90(3):967-1027.",
    "Hirshberg DA, Wager S (2021). Augmented minimax linear estimation. The Annals of Statistics "
    "49(6):3206-3227.",
)
OUTCOME = "The outcome was defined by {}."
_FEW_CLUSTERS = 10  # below this there may be fewer folds than were asked for

Weights = Mapping[str, float | None]  # of an ensemble's members, by their labels


class Scored(Protocol):
    """A learner of the "outcome" or the "exposure", with any weight that it has in an ensemble."""

    @property
    def role(self) -> str: ...
    @property
    def learner(self) -> str: ...
    @property
    def weight(self) -> float | None: ...


@attrs.define
class Paragraph:
    """The sentences so far, and the references and claims of the components that they mention."""

    provenance: Provenance
    sentences: list[str] = attrs.Factory(list)
    references: list[str] = attrs.Factory(list)
    guarantees: list[str] = attrs.Factory(list)
    departures: list[str] = attrs.Factory(list)
    _waiting: list[str] = attrs.Factory(list)

    @property
    def named(self) -> DataRecord:
        """The data as a paper calls them."""
        data = words.labelled(self.provenance.data)
        if data.censored and data.is_risk and data.measure and data.noun:
            measure = data.measure.replace(f"{data.noun} of ", "cumulative incidence of ", 1)
            return attrs.evolve(data, measure=measure)
        return data

    def components(self, kind: Kind, step: str | None = None) -> list[Description]:
        """The components of a kind that ran, or those of them that served one step."""
        return [x for x in described(self.provenance, kind) if step is None or x.step == step]

    def mention(self, part: Description, weights: Weights | None = None) -> str:
        """A component's phrase, or else its name. Its own sentences wait for the next `add`.

        Of an ensemble's members, only those with weight are named, if the `weights` are known.
        """
        if part.members:
            return self._ensemble(part, weights or {})
        self.references += part.references
        self.keep_claims(part)
        phrase = words.filled(part.text or "", self.named)
        if is_sentence(phrase):
            self._waiting.append(phrase)
            phrase = ""
        self._waiting += part.notes
        noun = KINDS[part.kind].noun if part.kind in KINDS else part.kind
        return phrase or f"the {noun} {part.label!r}"

    def _ensemble(self, part: Description, weights: Weights) -> str:
        used = [x for x in part.members if weights.get(x.label)]
        used = used or [x for x in part.members if x.label in part.parts]
        theirs = {work for x in part.members for work in x.references}
        own = tuple(work for work in part.references if work not in theirs)
        whole = self.mention(attrs.evolve(part, members=(), notes=(), references=own))
        *first, last = map(self.mention, used)
        if not first:
            return f"{whole} that gave all its weight to {last}"
        return f"{whole} that combined {', '.join(first)}, and {last}"

    def keep_claims(self, *parts: Description) -> None:
        """Note what is proved of these components, and what is not."""
        for part in parts:
            self.guarantees += part.guarantees
            self.departures += part.departures

    def add(self, *sentences: str) -> None:
        """Add those sentences that are not empty, and then those of the components in them."""
        self.sentences += filter(None, [*sentences, *self._waiting])
        self._waiting = []

    def add_each(
        self, kind: Kind, frame: str, *others: Description, weights: Weights | None = None
    ) -> None:
        """Add a sentence for each component of a kind: its own, or `frame` around its phrase."""
        for part in (*self.components(kind), *others):
            phrase = self.mention(part, weights)
            # An empty text asks not to be mentioned.
            needs_frame = part.text is None or (part.text and not is_sentence(part.text))
            self.add(frame.format(phrase) if needs_frame else "")


def as_text(paragraph: str, references: Sequence[str]) -> str:
    """The paragraph, a blank line, and the references under a heading, one a line."""
    return "\n".join([paragraph, "", REFERENCES, *references])


def opening(paragraph: Paragraph, estimated: str, events: str = "") -> None:
    """What was estimated, the outcome, who was analyzed, and the design."""
    data, wording = paragraph.named, design.wording(paragraph.provenance.data)
    paragraph.add(f"{OPENING}{words.filled(estimated, data)}.", words.event(data), *data.codings)
    paragraph.add_each("outcome", OUTCOME)
    paragraph.add(*wording.paper_rows, events, *wording.paper)
    paragraph.references += wording.references


def models(paragraph: Paragraph, learners: Sequence[Scored], *, has_dose_model: bool) -> None:
    """The learners that had any weight, and the folds."""
    settings, data = paragraph.provenance.settings, paragraph.provenance.data
    if data.fixed_effects and not data.covariates:  # the learners had nothing to learn from
        return
    role = "learner was" if data.censored else "was modeled by"  # it may fit no hazard
    frames: dict[Kind, str] = {"outcome-learner": f"The outcome {role} {{}}."}
    if has_dose_model:
        given = " given the covariates" if data.covariates else ""
        frames["exposure-learner"] = f"The dose was modeled{given} by {{}}."
    for kind, frame in frames.items():
        weights = {x.learner: x.weight for x in learners if f"{x.role}-learner" == kind}
        paragraph.add_each(kind, frame, weights=weights)
    repeats = settings.get("repeats", 1)
    again = "" if repeats == 1 else f", averaged over {repeats} random splits"
    paragraph.add_each("folds", f"Predictions came from {{}}{again}.")
    if data.n_clusters is not None and data.n_clusters < _FEW_CLUSTERS:
        paragraph.add("No fold split a cluster, so there were no more folds than clusters.")


def estimands(paragraph: Paragraph, *others: Description) -> None:
    """What each estimand says of its method."""
    frame = "That used {}." if paragraph.provenance.data.has_curve else "The estimate came from {}."
    paragraph.add_each("estimand", frame, *others)
    if any("is a linear map" in x.declares for x in paragraph.components("estimand")):
        _linear_maps(paragraph)


def closing(paragraph: Paragraph, assumed: Sequence[str] = ()) -> tuple[str, list[str]]:
    """The finished paragraph, and the works that it cites in alphabetical order.

    It ends with what is proved, what is assumed and the software. Any `assumed` phrases take the
    place of the design's own.
    """
    _guarantees(paragraph)
    wording = design.wording(paragraph.provenance.data)
    usual = [wording.confounding, "consistency", "no interference", *wording.paper_assumes]
    paragraph.add(f"A causal reading assumes {words.listed(assumed or usual)}.")
    _software(paragraph)
    cited = sorted(set(map(for_terminal, paragraph.references)), key=str.casefold)
    return for_terminal(" ".join(dict.fromkeys(paragraph.sentences))), cited


def _linear_maps(paragraph: Paragraph) -> None:
    """How `Regressions.debiased` works in this design."""
    if paragraph.provenance.data.needs_overlap:
        paragraph.references += _BALANCING
        paragraph.add(
            "The effects of changing the dose were estimated from the outcome's model, and "
            "corrected by fitted balancing weights, which need no density (Hirshberg and Wager "
            "2021; Chernozhukov et al. 2022)."
        )
    else:
        paragraph.add("The effects of changing the dose were read from a spline of the dose.")
    paragraph.departures.append("the intervals for the effects of changing the dose")


def _guarantees(paragraph: Paragraph) -> None:
    """What is proved of the components that were mentioned, and what is only simulated."""
    data, departures = paragraph.provenance.data, paragraph.departures
    has_claims = any(x.guarantees or x.departures for x in paragraph.provenance.descriptions)
    if data.has_curve and not has_claims:
        return  # as in the results of earlier releases
    designs = {
        "weights": data.weights or data.prevalence or data.person_time,
        "clusters": data.cluster,
        "strata": data.strata,
        "missing values": data.n_imputations or data.n_missing_outcomes,
        "censoring": data.censored,
    }
    departures += [f"the handling of {name}" for name, is_used in designs.items() if is_used]
    if data.has_curve and not data.needs_overlap:
        departures.append(ONE_CURVE)
    paragraph.add(*paragraph.guarantees)
    if departures:
        paragraph.add(
            "The following are the software's own departures from published theory, and are "
            f"calibrated only by simulation: {words.listed(list(dict.fromkeys(departures)))}."
        )


def _software(paragraph: Paragraph) -> None:
    provenance, settings = paragraph.provenance, paragraph.provenance.settings
    version = provenance.versions.get(PROJECT)
    others = {name: x for name, x in provenance.distributions.items() if name != PROJECT}
    packages = words.packages({PROJECT: version, **others})
    distinct = dict.fromkeys([settings.get("seed"), settings.get("resampling_seed")])
    seeds = [str(seed) for seed in distinct if seed is not None]
    paragraph.add(
        f"{plural(SOFTWARE, len(packages))} {words.listed(packages)}, with "
        f"{plural('seed', len(seeds))} {words.listed(seeds)}."
    )
    if "analyzed_by" in settings:
        paragraph.add(words.two_versions(version, settings["analyzed_by"]))
