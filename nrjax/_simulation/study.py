"""The result of `simulate`."""

import enum
import functools
import html
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from nrjax._data.design import Design
from nrjax._errors import InputError, NrjaxWarning, listing, require_choice
from nrjax._frontdoor.export import write_csv
from nrjax._frontdoor.intervals import critical_value
from nrjax._frontdoor.session import without_internal_frames
from nrjax._numerics import is_key
from nrjax._simulation import storage
from nrjax._simulation.checkpoint import MANIFEST, Checkpoint
from nrjax._simulation.engine import Engine
from nrjax._simulation.keys import canonical
from nrjax._simulation.limits import INTERVALS, each_interval, lacks_limits
from nrjax._simulation.measures import (
    USUAL_LEVEL,
    Results,
    Tally,
    comparable,
    joined,
    performance,
    summarised,
)
from nrjax._simulation.plan import Hardware
from nrjax._simulation.reasons import WarningCounts
from nrjax._simulation.replicates import (
    KEPT_LEVELS,
    Outline,
    Replicates,
    columns_of,
    each_column,
    require_room,
)
from nrjax._simulation.source import Source, trace_draw
from nrjax.solvers import Status

if TYPE_CHECKING:
    import pandas as pd

# Programs rely on a scenario's entries of these names, so the study's own column gives way.
_YIELDING = {"lower", "upper", "warned"}
_SHOWN = ("bias", "bias_mcse", "empirical_se", "rmse", "mean_se", "coverage")
_LAYOUT: dict[str, Any] = {"index": False, "max_rows": 60, "float_format": "{:.4g}".format}


class Study:
    """Every estimator in every scenario, as `nr.simulate` and `Study.load` return it.

    Tables begin with the scenario's position and its scalar entries, and then the estimator. If
    any estimator gives several numbers, a `term` column tells them apart. An entry whose name is
    already a column's, such as `bias`, appears as `scenario_bias`.
    """

    def __init__(
        self,
        outline: Outline,
        results: Sequence[Results],
        draw: Callable[..., Any] | None = None,
        sources: Sequence[Source] = (),
    ) -> None:
        self._outline, self._results = outline, tuple(results)
        self._draw = draw
        self._traces = [(source.traced, source.portable_fingerprint) for source in sources]
        self._has_terms = any(len(own) > 1 for terms in outline.terms for own in terms)

    @property
    def scenarios(self) -> tuple[dict[str, Any], ...]:
        """Each scenario's entries."""
        return self._outline.scenarios

    @property
    def estimators(self) -> tuple[str, ...]:
        """The estimators' names."""
        return self._outline.estimators

    @property
    def seed(self) -> int:
        """The seed of all draws."""
        return self._outline.seed

    def summary(
        self, level: float = 0.95, *, interval: str = "t", null: float = 0
    ) -> "pd.DataFrame":
        """One row for each scenario and estimator, each measure beside its Monte Carlo error.

        Relative measures and rates are fractions. `standard_errors` counts the replicates behind
        the measures that need one, and `estimates` those behind the others. Failures are counted
        by status, and `warned` counts the replicates on which `estimate` would warn.

        Args:
            level: The confidence level of the intervals.
            interval: "t" is the interval that `estimate` reports. "normal" is the value plus or
                minus a normal quantile times its standard error.
            null: The value whose test `rejection_rate` is of. That is the test's size if the
                truth is `null`, and otherwise its power.
        """
        import pandas as pd

        if isinstance(null, bool) or not isinstance(null, Real) or not np.isfinite(float(null)):
            raise InputError(f"null must be one finite number, not {null!r}.")
        self._check_intervals(level, interval)
        rows = []
        for scenario, own in enumerate(self._results):
            tally, measures = performance(own, level, interval, null)
            for column, estimator, term in each_column(self._outline.terms[scenario]):
                row = {"replicates": len(tally), **measures[column], **tally.troubles(estimator)}
                rows.append(self._labelled(scenario, estimator, term, row))
        return pd.DataFrame(rows)

    def warnings(self) -> "pd.DataFrame":
        """One row for each warning that `estimate` would give, by scenario and estimator.

        `replicates` counts those that have it, and `first` is the index of the first of them.
        """
        import pandas as pd

        rows = []
        for scenario, own in enumerate(self._results):
            if isinstance(own, Tally):
                counts = own.warnings
            else:
                counts = WarningCounts.of(own.warned, own.replicate, len(self.estimators))
            for (estimator, message), (count, first) in sorted(counts.reasons.items()):
                row = {"replicates": count, "first": first, "warning": message}
                rows.append(self._labelled(scenario, estimator, None, row))
        names = self._labelled(0, 0, None, dict.fromkeys(("replicates", "first", "warning")))
        return pd.DataFrame(rows, columns=list(names))

    def compare(self, baseline: str, *, level: float = 0.95) -> "pd.DataFrame":
        """Each estimator against `baseline` on the same draws, with Monte Carlo errors.

        The columns are the difference in bias, the difference in mean squared error and their
        ratio, over the `pairs` of replicates in which both estimates exist. Those of the intervals
        at `level` are over the pairs in which both have a standard error. An estimator of several
        numbers is compared only with one that has the same terms.
        """
        import pandas as pd

        require_choice("baseline", baseline, self.estimators)
        self._check_intervals(level, "t")
        if level != USUAL_LEVEL and any(isinstance(own, Tally) for own in self._results):
            raise InputError("A study that keeps only summaries compares intervals at 0.95 alone.")
        rows = []
        for scenario, own in enumerate(self._results):
            terms = self._outline.terms[scenario]
            base = columns_of(terms)[self.estimators.index(baseline)]
            pairs = [(a, b) for a, b in comparable(terms) if a in base or b in base]
            partners = dict((b, a) if a in base else (a, b) for a, b in pairs)
            tally = (
                own if isinstance(own, Tally) else Tally.of(own, [level], pairs, paired_level=level)
            )
            for column, estimator, term in each_column(terms):
                if column in partners:
                    row = {"baseline": baseline, **tally.differences(column, partners[column])}
                    rows.append(self._labelled(scenario, estimator, term, row))
        if not rows:
            raise InputError(f"No other estimator has the terms of {baseline!r} to compare.")
        return pd.DataFrame(rows)

    def to_frame(self, level: float = 0.95, *, interval: str = "t") -> "pd.DataFrame":
        """One row for each replicate: value, se, df, truth, status, limits, and whether it warned.

        `level` and `interval` are as in `summary`.
        """
        import pandas as pd

        self._check_intervals(level, interval)
        frames = []
        for scenario, own in enumerate(self._results):
            if not isinstance(own, Replicates):
                raise InputError(
                    "This study kept only summaries. Run it without summaries_only, or give it a "
                    "checkpoint and open that with nr.Study.load."
                )
            ((lower, upper),) = each_interval(own, [level], [interval])
            for column, estimator, term in each_column(self._outline.terms[scenario]):
                status = own.status[:, estimator]
                unknown = own.warned.any(estimator, unrecorded=True)
                columns = {
                    "replicate": own.replicate,
                    **{n: getattr(own, n)[:, column] for n in ("value", "se", "df", "truth")},
                    "status": pd.Categorical.from_codes(status, list(map(str, Status))),
                    "lower": lower[column],
                    "upper": upper[column],
                    "warned": pd.arrays.BooleanArray(own.warned.any(estimator), unknown),
                }
                frames.append(pd.DataFrame(self._labelled(scenario, estimator, term, columns)))
        return pd.concat([frame for frame in frames if len(frame)] or frames, ignore_index=True)

    def to_csv(self, path: str | os.PathLike[str], *, replicates: bool = False) -> None:
        """Write `summary()`, or with `replicates` `to_frame()`, safely for a spreadsheet."""
        write_csv(self.to_frame() if replicates else self.summary(), path)

    @without_internal_frames
    def regenerate(
        self, replicate: int, scenario: int = 0, *, draw: Callable[..., Any] | None = None
    ) -> tuple[dict[str, Any], Any]:
        """The columns and the truth of one replicate, in NumPy. `nr.estimate` takes the columns.

        A method with a `seed` draws other numbers there than it did in the study.

        Args:
            replicate: Its index, as in `to_frame`.
            scenario: The position of its scenario.
            draw: The study's `draw`. A study that was loaded needs it, because no code is stored.
        """
        for name, index, end in (
            ("replicate", replicate, 2**31),
            ("scenario", scenario, len(self.scenarios)),
        ):
            if not isinstance(index, Integral) or not 0 <= index < end:
                raise InputError(f"{name} must be an integer from 0 to {end - 1:,}, not {index!r}.")
        if draw is None and self._draw is None:
            raise InputError("A stored study holds no code. Pass the function as draw=.")
        dtype, cases = np.dtype(self._outline.dtype), [self.scenarios[scenario]]
        traced, fingerprint = self._traces[scenario] if draw is None else (None, None)
        (source,) = trace_draw(self._draw if draw is None else draw, cases, dtype, traced)
        if fingerprint not in (None, source.portable_fingerprint):
            raise InputError(
                "draw, or data that it reads, has changed since the study ran, so its replicates "
                "cannot be regenerated. Restore it, or pass it as draw= to use it as it is now."
            )
        with ThreadPoolExecutor(1) as pool:
            engine = Engine(
                [source],
                cases,
                self._outline.keys[[scenario]],
                {},
                Design(),
                dtype=dtype,
                hardware=Hardware.of(jax.local_devices()[:1], 1),
                replicates=1,
                batch_size=None,
                pool=pool,
            )
        return next(engine.data(0, int(replicate), int(replicate) + 1))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study to one file, which every later release can `load`."""
        header, arrays = storage.pack_outline(self._outline)
        storage.write(Path(path), "study", header, arrays | storage.pack_scenarios(self._results))

    @classmethod
    @without_internal_frames
    def load(cls, path: str | os.PathLike[str], *, summaries_only: bool = False) -> "Study":
        """Open a file that `save` wrote, or all that has finished in a checkpoint's folder.

        It runs no code from the file. A function among a scenario's entries comes back as its
        name. With `summaries_only`, a checkpoint of any size is read in flat memory.
        """
        path = Path(path)
        if not path.is_dir() and path.name != MANIFEST:
            header, arrays = storage.read(path, "study")
            outline = storage.unpack_outline(header, arrays)
            parts: list[Iterable[Results]] = [
                [own] for own in storage.unpack_scenarios(arrays, len(outline.scenarios))
            ]
        else:
            checkpoint = Checkpoint(path if path.is_dir() else path.parent)
            outline = checkpoint.outline
            parts = [
                itertools.chain([Replicates.none(terms, outline.dtype)], checkpoint.read(scenario))
                for scenario, terms in enumerate(outline.terms)
            ]
            if not summaries_only:
                require_room(checkpoint.count(), max(sum(map(len, t)) for t in outline.terms))
        if summaries_only:
            parts = [
                map(functools.partial(summarised, terms), own)
                for terms, own in zip(outline.terms, parts, strict=True)
            ]
        return cls(outline, list(map(joined, parts)))

    def _check_intervals(self, level: float, interval: str) -> None:
        require_choice("interval", interval, INTERVALS)
        critical_value(level, np.ones(1))
        kept = (own for own in self._results if isinstance(own, Replicates))
        if any(lacks_limits(own, level, interval) for own in kept):
            warnings.warn(
                f"A quantile's interval is kept at the levels {listing(KEPT_LEVELS)}, so at "
                f'{level:g} its figures are NaN. Use one of those, or interval="normal".',
                NrjaxWarning,
                stacklevel=3,
            )

    def _labelled(
        self, scenario: int, estimator: int, term: str | None, columns: dict[str, Any]
    ) -> dict[str, Any]:
        labels = {"estimator": self.estimators[estimator]}
        labels |= {"term": term} if self._has_terms and term is not None else {}
        entered = self._entry_labels[scenario].keys() & _YIELDING
        columns = {f"result_{n}" if n in entered else n: value for n, value in columns.items()}
        taken = {"scenario", *labels, *columns}
        # Every row has every entry's column, so that the columns keep their order.
        entries = {
            f"scenario_{name}" if name in taken else name: label
            for name, label in self._entry_labels[scenario].items()
        }
        return {"scenario": scenario, **entries, **labels, **columns}

    @functools.cached_property
    def _entry_labels(self) -> list[dict[str, Any]]:
        own = [dict(_scalar_entries(entries)) for entries in self.scenarios]
        names = dict.fromkeys(name for labels in own for name in labels)
        return [{name: labels.get(name, np.nan) for name in names} for labels in own]

    def _overview(self) -> tuple[str, "pd.DataFrame"]:
        summary = self.summary()
        fewest, most = summary["replicates"].min(), summary["replicates"].max()
        counts = {"scenario": len(self.scenarios), "estimator": len(self.estimators)}
        title = ", ".join(f"{n:,} {noun}{'s' * (n != 1)}" for noun, n in counts.items())
        title += f", {fewest:,}" + (f" to {most:,}" if most > fewest else "") + " replicates"
        labels = list(summary.columns[: summary.columns.get_loc("replicates") + (most > fewest)])
        table = summary[[*labels, *_SHOWN]].copy()
        failed = summary[[str(status) for status in Status if status]].sum(axis=1)
        table.insert(table.shape[1], "failed", failed, allow_duplicates=True)
        warned = summary.get("result_warned", summary["warned"])
        table.insert(table.shape[1], "warned", warned, allow_duplicates=True)
        return f"Study of {title}, seed {self.seed}, {self._outline.dtype}", table

    def __repr__(self) -> str:
        title, table = self._overview()
        return f"{title}\n{table.to_string(**_LAYOUT)}"

    def _repr_html_(self) -> str:
        title, table = self._overview()
        return f"<p>{html.escape(title)}</p>\n{table.to_html(escape=True, **_LAYOUT)}"


def _scalar_entries(entries: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in entries.items():
        if isinstance(value, enum.Enum) or (callable(value) and hasattr(value, "__name__")):
            yield name, canonical(value)
        elif getattr(value, "shape", None) == () and not is_key(value):
            yield name, value.item()
        elif value is None or isinstance(value, bool | int | float | str):
            yield name, value
