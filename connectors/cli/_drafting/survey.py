"""The second reading of a source: its exposures and actions, counted."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from streaming_ci._base.arrays import Indices
from streaming_ci._base.limits import MAX_ARMS
from streaming_ci._base.times import DAWN

from ..._batches import Batch, Faults, OpenSource
from ..._reading import Records, decimal_mark_of
from . import names
from .amount_fields import amount_paths_of
from .arm_fields import ArmField
from .cells import NOBODY, Cells
from .groups import may_name_a_group
from .layouts import Layout
from .outline import MOST_KINDS, Outline
from .tallies import Actions, Exposures
from .unit_sample import rows_of

_MOST_EXPERIMENTS = 1000
_MOST_COLUMNS = 200
_MOST_LABELS = 10


class Survey:
    """Of one source. `exposures` goes by the arm's field and the experiment, which may be ""."""

    def __init__(self, name: str, outline: Outline, layout: Layout, fields: list[ArmField]) -> None:
        self.name = name
        self.outline = outline
        self.layout = layout
        self.arm_fields = fields
        self.exposures: dict[tuple[ArmField, str], Exposures] = defaultdict(Exposures)
        self.actions: dict[str, Actions] = defaultdict(Actions)  # by kind
        self.rows = 0
        self.broken_rows = 0
        self.broken_texts = (
            0  # the rows with JSON text that does not parse, where a field is sought
        )
        self.first_broken_text = ""  # what is wrong with it
        self.bad_times = 0
        self.armless: Counter[ArmField] = Counter()  # the rows that might be its exposures
        self.is_in_time_order = True
        self._latest = DAWN

        paths = outline.paths
        in_use = [*layout.ids, *(each.path for each in fields)]
        self.group_paths = [path for path in paths if may_name_a_group(path) and path not in in_use]
        self.amount_paths = amount_paths_of(outline)
        self._currency_path = names.CURRENCY.first(paths)
        self._status_path = names.STATUS.first(outline.columns)
        self._table_columns = [] if outline.event else list(outline.columns)[:_MOST_COLUMNS]

    def read(self, batches: Iterable[tuple[OpenSource, Batch]]) -> None:
        for source, batch in batches:
            self.broken_rows += len(batch.faults)
            batch = batch.with_faults(self._see_broken_text(batch))
            cells = Cells(batch, self.layout, self._decimal_mark(source, batch), self.rows)
            self.rows += len(batch)
            self._see_times(cells.records)
            for field in self.arm_fields:
                self._see_exposures(cells, field)
            for kind, own in cells.rows_by(self.outline.event):
                if kind in self.actions or len(self.actions) < MOST_KINDS:
                    self._see_actions(cells, own, self.actions[kind])

    def _see_broken_text(self, batch: Batch) -> Faults:
        """Count the rows in which it hides a field, so that they pass for no other fault."""
        paths = [self.outline.event, self.layout.get("timestamp"), *self.amount_paths]
        paths += [field.path for field in self.arm_fields]
        paths += [path for path in self.layout.ids if isinstance(path, str)]
        faults = Faults()
        for path in {path.rpartition(".")[0]: path for path in paths if "." in path}.values():
            faults.add(batch.unreadable(path))
        faults = faults.among(batch.faults.clear_of(len(batch)))
        if faults and not self.broken_texts:
            self.first_broken_text = str(faults[min(faults)])
        self.broken_texts += len(faults)
        return faults

    def _decimal_mark(self, source: OpenSource, batch: Batch) -> str:
        paths = self._table_columns + self.amount_paths
        examples = [cell for path in paths for cell in batch.column(path).values(0, 100)]
        return decimal_mark_of(examples) or source.usual_decimal_mark

    def _see_times(self, records: Records) -> None:
        self.bad_times += len(records.timestamps.faults.keys() - records.batch.faults.keys())
        times = records.times[records.times != DAWN]
        self.is_in_time_order &= bool((np.diff(times, prepend=self._latest) >= 0).all())
        self._latest = int(times.max(initial=self._latest))

    def _see_exposures(self, cells: Cells, field: ArmField) -> None:
        batch = cells.records.batch
        may_be = batch.faults.clear_of(len(batch))
        if field.kinds:
            may_be &= np.isin(cells.labels(self.outline.event), field.kinds)
        wanted = may_be & (cells.arms(field.path) != "")
        self.armless[field] += int((may_be & ~wanted).sum())
        for name, own in cells.rows_by(field.experiment_path):
            key = field, field.flag or name
            has_room = key in self.exposures or len(self.exposures) < _MOST_EXPERIMENTS
            if wanted[own].any() and has_room:
                self._add_exposures(cells, field, own[wanted[own]], self.exposures[key])

    def _add_exposures(self, cells: Cells, field: ArmField, own: Indices, to: Exposures) -> None:
        labels = cells.arms(field.path)[own]
        to.counts.update(labels.tolist())
        if len(to.counts) > MAX_ARMS:  # such a field holds no arms, and is not worth more memory
            to.counts = Counter(dict(list(to.counts.items())[: MAX_ARMS + 1]))
            return
        numbers = {arm: number for number, arm in enumerate(to.counts)}
        arms = np.array([numbers[arm] for arm in labels.tolist()])
        for arm, name in set(zip(labels, cells.labels(field.name_path)[own], strict=True)):
            if len(to.arm_names[arm]) < _MOST_LABELS:
                to.arm_names[arm].add(name)
        to.has_propensities |= bool(cells.has_propensities(field.path)[own].any())

        users, times = cells.users[own], cells.records.times[own]
        to.anonymous += int((users == NOBODY).sum())
        to.users.add(rows_of(users, users, times, arms)[users != NOBODY])
        for path in self.group_paths:
            groups = cells.digests(path)[own]
            to.in_groups[path] += int((groups != NOBODY).sum())
            to.groups[path].add(rows_of(groups, users, times, arms)[groups != NOBODY])
        for arm, number in numbers.items() if self._table_columns else ():
            for column in self._table_columns:
                to.columns[arm, column].add(cells.numbers(column), own[arms == number])

    def _see_actions(self, cells: Cells, own: Indices, to: Actions) -> None:
        to.count += len(own)
        users, times = cells.users[own], cells.records.times[own]
        to.users.add(rows_of(users, users, times, 0)[users != NOBODY])
        units = {"": users} | {path: cells.digests(path)[own] for path in self.group_paths}
        for path in self.group_paths:
            to.in_groups[path] += int((units[path] != NOBODY).sum())
        lacks_user = cells.lacks_user[own]
        for group, digests in units.items() if lacks_user.any() else ():
            unnamed = lacks_user & (digests == NOBODY) if group else lacks_user
            to.false_ids[group].update(cells.written_ids(own[unnamed]))
        for path in self.amount_paths:
            to.amounts[path].add(cells.numbers(path), own)
            values = cells.numbers(path).values[own]
            for group, digests in units.items() if np.isfinite(values).any() else ():
                usable = np.isfinite(values) & (digests != NOBODY)
                to.spending[path, group].add(rows_of(digests, users, times, values)[usable])
        for seen, path in ((to.currencies, self._currency_path), (to.statuses, self._status_path)):
            if path and len(seen) < _MOST_LABELS:
                seen.update(set(cells.labels(path)[own].tolist()) - {""})
