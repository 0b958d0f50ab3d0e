"""What the steps so far have found and declared."""

from collections.abc import Iterable
from dataclasses import field, replace

from nrjax._data.check import Check
from nrjax._data.design import Indicator
from nrjax._data.draws import JointDraws
from nrjax._data.origin import Origin
from nrjax._data.record import Record, Response
from nrjax._data.reliance import Reliance, Role
from nrjax._pytree import AnyArray, pytree, static


@pytree
class Log:
    """The account of a chain, in order.

    Attributes:
        checks: Everything that may have gone wrong.
        records: One for each step.
        responses: The response mechanisms that steps have modelled.
        origins: For each column that `predict` or `compute` made, what it depends on.
        jumps: The steps whose values jump when an estimate moves.
        curved: For each column computed from conditional means, whether it is not linear in them.
        used: The imputed columns that the estimand sums.
        reliances: The places where predictions enter the estimate.
        unmatched: Whether two branches treat one response in ways whose covariance is unknown.
        splits: If response is random, what the copies hold, by the name of their spread's shift.
    """

    checks: tuple[Check, ...] = ()
    records: tuple[Record, ...] = ()
    responses: tuple[Response, ...] = ()
    origins: tuple[tuple[str, Origin], ...] = static(default=())
    jumps: tuple[str, ...] = static(default=())
    curved: dict[str, AnyArray] = field(default_factory=dict)
    used: tuple[str, ...] = static(default=())
    reliances: tuple[Reliance, ...] = static(default=())
    unmatched: tuple[AnyArray, ...] = ()
    splits: dict[str, JointDraws] = field(default_factory=dict)

    def models(self, indicator: Indicator) -> bool:
        """Whether a step has reweighted or imputed for this response."""
        return any(r.indicator == indicator and not r.provisional for r in self.responses)

    def origin(self, column: str) -> Origin | None:
        return dict(self.origins).get(column)

    def weighted_for(self, indicator: Indicator | None = None) -> Response | None:
        """The last adjustment that gave these nonrespondents, or any, zero weight."""
        for response in reversed(self.responses):
            if response.weights_before is not None and indicator in (None, response.indicator):
                return response
        return None

    def with_checks(self, *checks: Check) -> "Log":
        return replace(self, checks=(*self.checks, *checks))

    def with_record(self, record: Record, exact: bool = False) -> "Log":
        """A name is numbered from its second use. An `exact` one, "p", is not a repeat of "p1"."""
        if exact and all(other.name != record.name for other in self.records):
            return replace(self, records=(*self.records, record))
        earlier = sum(other.name.rstrip("_0123456789") == record.name for other in self.records)
        if earlier:
            record = replace(record, name=f"{record.name}_{earlier + 1}")
        return replace(self, records=(*self.records, record))

    def with_response(self, response: Response) -> "Log":
        """The first model of a response stands, unless it is provisional."""
        if self.models(response.indicator):
            return self
        others = (other for other in self.responses if other.indicator != response.indicator)
        return replace(self, responses=(*others, response))

    def with_origin(self, column: str, origin: Origin) -> "Log":
        return replace(self, origins=(*self.origins, (column, origin)))

    def with_jump(self, step: str) -> "Log":
        return replace(self, jumps=(*self.jumps, step))

    def with_curved(self, column: str, curved: AnyArray) -> "Log":
        return replace(self, curved=self.curved | {column: curved})

    def with_use(self, columns: Iterable[str]) -> "Log":
        return replace(self, used=tuple(dict.fromkeys([*self.used, *columns])))

    def relying_on(self, columns: Iterable[str], role: Role, *, exposed: bool = True) -> "Log":
        """Note any predictions behind `columns`. Unless `exposed`, they may well be wrong."""
        origin = Origin().joined(filter(None, map(self.origin, columns)))
        if not origin.models:
            return self
        reweighted = any(self.weighted_for(where) is not None for where in origin.fitted_on)
        held = origin.held if exposed else frozenset()
        reliance = Reliance(role, origin.models, held, reweighted)
        return replace(self, reliances=(*self.reliances, reliance))

    def after_branch(self, branch: "Log") -> "Log":
        """With the checks and records of a `branch` whose weights and columns are not kept."""
        log = replace(branch, responses=self.responses, origins=self.origins, curved=self.curved)
        return replace(log, splits=self.splits | branch.splits)
