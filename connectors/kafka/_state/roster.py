"""Holding a shard's saved experiments to the config: which run, which wait, and why."""

import functools
import logging
from collections.abc import Mapping
from dataclasses import replace

import msgspec

from streaming_ci._accumulator import MOST_ARMS_IN_PAIRS
from streaming_ci._base.text import quote
from streaming_ci._base.times import DAWN, iso, now
from streaming_ci._design import SHOWN_SETTINGS, Design
from streaming_ci._state import Buffer

from ..._config import Config, ExperimentSettings
from .._clients import Cluster, Partition, ReadRange
from .ledger import Ledger, Standing, Tracked
from .positions import Position
from .resuming import earliest, lost_to_retention, widened
from .versions import flat_settings, table_digest

log = logging.getLogger(__name__)

_CHANGES_KEPT = _TABLES_KEPT = 8
_ARCHIVED_KEPT = 200  # they are written with every commit


class Roster:
    """`present` is where the experiments that are up to date stand, or None at a first start.

    `paused` gives the reason for each that cannot go on, and `waiting` where each that is behind
    stands. The `successor` may take over the records that name no experiment. `ended` gives the
    reason for each that stays `archived`, since its table is from before that.
    """

    def __init__(
        self,
        ledger: Ledger,
        config: Config,
        own: Mapping[str, ExperimentSettings],
        present: Position | None,
        archived: Mapping[str, list[str]],
        cluster: Cluster,
        read: ReadRange,
    ) -> None:
        self._ledger, self._present = ledger, present
        places = present.places if present else []
        partitions = [(place.topic, place.partition) for place in places]
        self._earliest = functools.cache(lambda: earliest(cluster, partitions, read, places))
        self.paused: dict[str, str] = {}
        self.waiting: dict[str, Position] = {}
        self.ended = {
            name: f"experiment {quote(name)} was archived, and the config has a table from before "
            "that. Its last report stands; to count it again, give it a new start"
            for name, settings in own.items()
            if name not in ledger.tracked and table_digest(settings) in archived.get(name, ())
        }
        own = {name: settings for name, settings in own.items() if name not in self.ended}
        for name, settings in own.items():
            if name not in ledger.tracked:
                self._begin(settings)
            elif conflict := self._carry_on(ledger.tracked[name], settings):
                self.paused[name] = conflict
            standing = ledger.tracked[name].standing
            standing.tables = _with_table(standing.tables, settings)
        for name, tracked in ledger.tracked.items():
            if name in self.paused or name not in own:
                tracked.standing.behind = tracked.standing.behind or present
            elif tracked.done:  # nothing that it missed would change it
                tracked.standing.behind = None
        if present is not None:
            starts = cluster.offsets(partitions, "start")
            for name in own:
                if name not in self.paused:
                    self._place(name, present, starts, partitions)
        self.successor = self._successor(config, present.unnamed_go_to if present else None)
        ledger.needs_snapshot = True

    def _place(
        self,
        name: str,
        present: Position,
        starts: Mapping[Partition, int],
        partitions: list[Partition],
    ) -> None:
        if (standing := self._ledger.tracked[name].standing).behind is None:
            return
        places = widened(standing.behind.places, partitions)
        if gap := lost_to_retention(places, starts):
            self.paused[name] = f"experiment {quote(name)} cannot catch up: {gap}. Archive it"
        elif [each.offset for each in places] == [each.offset for each in present.places]:
            standing.behind = None
        else:
            self.waiting[name] = msgspec.structs.replace(standing.behind, places=places)

    def _successor(self, config: Config, holder: str | None) -> str | None:
        """The only experiment, unless such records were already another's while it ran."""
        tracked = self._ledger.tracked
        if holder in config.experiments:
            for name in config.experiments.keys() & tracked.keys():
                tracked[name].standing.named_only = name != holder
        if len(config.experiments) != 1:
            return None
        (name,) = config.experiments
        if config.kafka.shards > 1 and holder not in (None, name):
            return None  # only its own shard could tell, and all must agree
        return None if name in tracked and tracked[name].standing.named_only else name

    def _begin(self, settings: ExperimentSettings, *changes: str) -> None:
        name, start, present = settings.design.name, settings.start, self._present
        standing = Standing(start, None if start == DAWN else start, list(changes))
        standing.paths = settings.paths
        if present is not None and any(place.offset for place in present.places):
            if start is None:
                read = standing.added_at = min(max(at.written for at in present.places), now())
                standing.counts_from = now() if read == DAWN else read
                log.warning(
                    'Experiment %s is new, and counts from %s. With start = "earliest" it would '
                    "read what it has missed.",
                    quote(name),
                    iso(standing.counts_from),
                )
            else:
                standing.behind = msgspec.structs.replace(
                    self._earliest(), unnamed_go_to=present.unnamed_go_to
                )
                if standing.behind.since > start:
                    standing.counts_from = standing.behind.since
        if name in self._ledger.tracked:
            standing.named_only = self._ledger.tracked[name].standing.named_only
            standing.tables = self._ledger.tracked[name].standing.tables
        self._ledger.tracked[name] = Tracked(Buffer(settings.design), settings.rules, standing)

    def _carry_on(self, tracked: Tracked, settings: ExperimentSettings) -> str | None:
        """Gives the conflict, and then changes nothing."""
        saved, wanted, name = tracked.buffer.design, settings.design, settings.design.name
        allowed = _allowed_changes(saved, wanted)
        before = flat_settings(saved, tracked.rules) | tracked.standing.paths
        after = flat_settings(wanted, settings.rules) | settings.paths
        changes = {
            key: f"{key} was {quote(before.get(key))} and is now {quote(after.get(key))}"
            for key in before | after
            if before.get(key) != after.get(key)
        }
        is_empty = not (tracked.buffer.events or tracked.has_waiting)
        if conflicts := [text for key, text in changes.items() if key not in allowed]:
            if is_empty and not tracked.missed:  # such as one whose arms were mistyped
                self._begin(settings)
                return None
            return (
                f"experiment {quote(name)} differs from its saved design: "
                f"{'; '.join(conflicts[:8])}. A design is fixed in advance, though arms may be "
                "added at the end: put it back, or give the new one a new name"
            )
        standing, step = tracked.standing, min(tracked.buffer.events, saved.horizon)
        shown = [
            f"{changes[key]}, since step {step:,}"
            for key in SHOWN_SETTINGS
            if key in changes and step
        ]
        counted_from = DAWN if standing.counts_from is None else standing.counts_from
        if "split" in changes and self._has_passed(standing, saved, wanted):
            if not is_empty and self._earliest().since > counted_from:
                return (
                    f"the split of experiment {quote(name)} has changed for events that it has "
                    "counted, and retention has deleted some, so it cannot count them again; put "
                    "the split back, or give the experiment a new name"
                )
            again = replace(
                settings, start=counted_from if settings.start is None else settings.start
            )
            self._begin(
                again,
                *standing.changes,
                *shown,
                *[f"split was changed, after step {step:,}"] * (step > 0),
            )
            return None
        if settings.start not in (None, standing.start) and (
            settings.start != counted_from or tracked.missed
        ):
            if not is_empty and self._earliest().since > max(counted_from, settings.start or DAWN):
                return (
                    f"experiment {quote(name)} has a new start, but retention has deleted records "
                    "that it has counted, so counting again would lose them; put start back"
                )
            moved = [f"start was moved, after step {step:,}"] * (
                settings.start != DAWN and step > 0
            )
            self._begin(settings, *standing.changes, *shown, *moved)
            return None
        if tracked.missed:
            how = "with" if settings.start is None else "under a new name, with"
            return (
                f"records of experiment {quote(name)} were skipped while it was out of the "
                f'config, so it cannot go on; count it again {how} start = "earliest"'
            )
        standing.changes = [*standing.changes, *shown][-_CHANGES_KEPT:]
        if changes:
            tracked.buffer.change(**{key: getattr(wanted, key) for key in changes})
        return None

    def _has_passed(self, standing: Standing, saved: Design, wanted: Design) -> bool:
        """Whether events may have been read from the time at which the two splits differ."""
        assert saved.split is not None and wanted.split is not None
        position = standing.behind or self._present
        times = [max(each.written, each.latest) for each in (position.places if position else [])]
        return max(times, default=DAWN) >= wanted.split.parts_from(saved.split, wanted.arms)


def _allowed_changes(saved: Design, wanted: Design) -> set[str]:
    allowed = {*SHOWN_SETTINGS, "is_method_named"}  # a split has the sums for both its methods
    if saved.has_times != wanted.has_times:  # its events have another layout
        allowed.remove("min_duration")
    if wanted.segments or len(wanted.arms) > MOST_ARMS_IN_PAIRS:  # only its own pairs were summed
        allowed.remove("baseline")
    if wanted.arms[: len(saved.arms)] == saved.arms:
        allowed.add("arms")
    if saved.split is not None and wanted.split is not None:
        allowed.add("split")
    if saved.contextual is None and wanted.contextual is False:
        allowed.add("contextual")
    return allowed


def with_archived(archived: Mapping[str, list[str]], ended: list[Tracked]) -> dict[str, list[str]]:
    """Add some experiments to the tables that are remembered of archived ones."""
    remembered = dict(archived)
    for tracked in ended:
        standing, design = tracked.standing, tracked.buffer.design
        # A state from an earlier release has no digests, but shows its last table.
        last = ExperimentSettings(design, tracked.rules, standing.start, standing.paths)
        earlier = remembered.pop(tracked.name, [])
        remembered[tracked.name] = _with_table([*earlier, *standing.tables], last)
    return dict(list(remembered.items())[-_ARCHIVED_KEPT:])


def _with_table(digests: list[str], settings: ExperimentSettings) -> list[str]:
    digest = table_digest(settings)
    others = [each for each in digests if each != digest]
    return [*others, digest][-_TABLES_KEPT:]
