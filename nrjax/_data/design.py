"""The description of a sampling design, by column name."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, TypeAlias

from nrjax._errors import InputError, listing, require_choice

Names: TypeAlias = str | Sequence[str] | None


def as_names(names: Names, argument: str) -> tuple[str, ...]:
    """One name, several or none, as a tuple."""
    if names is None or isinstance(names, str):
        return () if names is None else (names,)
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{argument} takes a column name or a list of names, not a {type(names).__name__} "
            "of values. Put the values in the data, and give their name."
        )
    return tuple(names)


def as_name(name: str, argument: str) -> str:
    """Exactly one name."""
    names = as_names(name, argument)
    if len(names) != 1:
        raise InputError(f"{argument} takes one column name, not {listing(names) or 'none'}.")
    return names[0]


@dataclass(frozen=True)
class Observed:
    """True where a column is not missing."""

    column: str

    def __repr__(self) -> str:
        return f"observed({self.column!r})"


Indicator: TypeAlias = str | Observed


def observed(column: str) -> Observed:
    """The rows in which `column` is not missing, for `responded=` and `where=`."""
    return Observed(as_name(column, "observed"))


def as_indicator(indicator: Indicator, argument: str) -> Indicator:
    """A true/false column's name, or `observed(...)`."""
    return indicator if isinstance(indicator, Observed) else as_name(indicator, argument)


@dataclass(frozen=True)
class Design:
    """How the sample was drawn.

    Attributes:
        weights: The column of design weights. Without it they follow from `fpc` or
            `joint_probabilities`, or are all one.
        strata: The column, or columns, of first-stage strata.
        clusters: The column of sampling units at each stage. Labels are nested in the strata and
            in earlier stages. Without it, rows are the units.
        fpc: For each stage, the column that holds the number of population units from which that
            stage was drawn. A stage without one is taken as drawn with replacement. One more
            `fpc` than `clusters` makes the rows the last stage.
        lonely_psu: What a stratum with one unit does to the variance: "raise" an error, add
            nothing ("certainty"), add the squared distance of its total from the mean of all
            PSUs ("adjust"), or add the mean variance of the other strata ("average").
        joint_probabilities: The square matrix of joint inclusion probabilities, in row order.
            Where it varies by sample, the name under which a dict of columns holds it.
        pps_variance: "yates_grundy" or "horvitz_thompson", for `joint_probabilities`.
        poisson: Whether rows were drawn independently, each with probability 1 / weight.
        phase2: The rows in a second phase, a simple random subsample within `phase2_strata`.
            `weights` are then those of the first phase.
        phase2_strata: The column, or columns, of second-phase strata.
        sampled: A true/false column that marks the real rows, where others only fill a fixed
            shape. Those others count for nothing, and any of their entries may be missing. Naming
            the column of `weights` makes the rows of zero weight the filling.
        volunteers: A true/false column that marks the rows of a nonprobability sample. Each has the
            weight one, and took part independently. The rest of the design describes the other
            rows, which are a reference survey, and its columns may be missing for volunteers.
    """

    weights: str | None = None
    strata: Names = None
    clusters: Names = None
    fpc: Names = None
    lonely_psu: str = "raise"
    joint_probabilities: Any = None
    pps_variance: str = "yates_grundy"
    _: KW_ONLY
    poisson: bool = False
    phase2: Indicator | None = None
    phase2_strata: Names = None
    sampled: Indicator | None = None
    volunteers: Indicator | None = None

    def __post_init__(self) -> None:
        for argument in ("strata", "clusters", "fpc", "phase2_strata"):
            object.__setattr__(self, argument, as_names(getattr(self, argument), argument))
        if self.weights is not None:
            object.__setattr__(self, "weights", as_name(self.weights, "weights"))
        require_choice("lonely_psu", self.lonely_psu, ("raise", "certainty", "adjust", "average"))
        require_choice("pps_variance", self.pps_variance, ("yates_grundy", "horvitz_thompson"))
        if len(self.fpc or ()) > len(self.clusters or ()) + 1:
            raise InputError("fpc has more entries than there are stages. Give one for each stage.")
        joint = self.joint_probabilities is not None
        if (joint or self.poisson) and (self.clusters or self.fpc or (joint and self.poisson)):
            raise InputError(
                "joint_probabilities and poisson each describe the whole design. Give one of "
                "them, without clusters or fpc."
            )
        if self.poisson and self.weights is None:
            raise InputError("A Poisson design needs weights=, the inverse probabilities.")
        if self.sampled is not None:
            as_indicator(self.sampled, "sampled")
        if self.volunteers is not None:
            as_indicator(self.volunteers, "volunteers")
        if self.phase2 is not None:
            as_indicator(self.phase2, "phase2")
        elif self.phase2_strata:
            raise InputError("phase2_strata needs phase2=, the rows in the second phase.")


def with_named_matrix(design: Any, data: Any) -> tuple[Any, Any]:
    """Move the joint probabilities that `design` names, if it does, out of `data` and into it."""
    if not isinstance(design, Design) or not isinstance(name := design.joint_probabilities, str):
        return design, data
    if not isinstance(data, Mapping) or name not in data:
        raise InputError(
            f"joint_probabilities names {name!r}, so the data must be a dict with the matrix under "
            "that name. Add it, or give Design the matrix itself."
        )
    rest = {key: column for key, column in data.items() if key != name}
    return replace(design, joint_probabilities=data[name]), rest
