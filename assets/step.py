"""Assets are declared once, and become Dagster's definitions for each lake, under its key prefix."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dagster as dg

from resources.namespace import Namespace
from resources.session import Session

Result = dg.MaterializeResult | dg.AssetCheckResult
Work = Callable[[dg.AssetExecutionContext, Session], dg.MaterializeResult | Iterable[Result]]


@dataclass(frozen=True)
class AssetStep:
    """The arguments of a `dagster.multi_asset`, with no prefix."""

    work: Work
    specs: Sequence[dg.AssetSpec]
    check_specs: Sequence[dg.AssetCheckSpec] = ()
    pool: str | None = None
    can_subset: bool = False
    runs_last: bool = False
    """It waits for every other step that is ready, and so for all that do not depend on it."""

    @property
    def name(self) -> str:
        return self.work.__name__

    def definition(self, names: Namespace, partitions: dg.PartitionsDefinition | None = None) -> dg.AssetsDefinition:
        session_key = names.name("session")

        @dg.multi_asset(
            name=names.name(self.name),
            description=inspect.getdoc(self.work),
            specs=[prefixed(spec, names) for spec in self.specs],
            check_specs=[
                dg.AssetCheckSpec(check.name, asset=names.key(check.asset_key), description=check.description)
                for check in self.check_specs
            ],
            required_resource_keys={session_key},
            pool=self.pool,
            op_tags={"dagster/priority": "-1"} if self.runs_last else None,
            partitions_def=partitions,
            # A run of its own would cost each partition the imports and a training.
            backfill_policy=dg.BackfillPolicy.single_run() if partitions else None,
            can_subset=self.can_subset,
        )
        def compute(context: dg.AssetExecutionContext) -> Iterator[Result]:
            session: Session = getattr(context.resources, session_key)
            results = self._results(context, session)
            if partitions:  # A backfill pauses for an urgent run, and goes on.
                yield from results
                return
            while result := session.unless_urgent(context, partial(next, results, None)):
                yield result

        return compute

    def _results(self, context: dg.AssetExecutionContext, session: Session) -> Iterator[Result]:
        results = self.work(context, session)
        yield from [results] if isinstance(results, dg.MaterializeResult) else results


def prefixed(spec: dg.AssetSpec, names: Namespace) -> dg.AssetSpec:
    return spec.replace_attributes(
        key=names.key(spec.key),
        deps=[names.key(dep.asset_key) for dep in spec.deps],
        group_name=spec.group_name and names.name(spec.group_name),
    )


def asset(
    *, check_specs: Sequence[dg.AssetCheckSpec] = (), pool: str | None = None, runs_last: bool = False, **spec: Any
) -> Callable[[Work], AssetStep]:
    """Works like `dagster.asset`: the function gives the asset its name and its description."""
    return lambda work: AssetStep(
        work,
        [dg.AssetSpec(work.__name__, description=inspect.getdoc(work), **spec)],
        check_specs,
        pool,
        runs_last=runs_last,
    )


def multi_asset(
    *, specs: Sequence[dg.AssetSpec], check_specs: Sequence[dg.AssetCheckSpec] = (), can_subset: bool = False
) -> Callable[[Work], AssetStep]:
    return lambda work: AssetStep(work, specs, check_specs, can_subset=can_subset)
