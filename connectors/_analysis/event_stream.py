"""From a log's batches to each experiment's events, with each bad row refused or counted."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.log_end import FILE_STRAYS, LogEnd
from streaming_ci._base.text import listing
from streaming_ci._base.times import DAWN
from streaming_ci._decision import caution
from streaming_ci._events import WrongSum, checker_for

from .._addressing import REWARD, AddressBook, EmptyReward, Recipient, Routed, Router
from .._batches import Faults, loosely
from .._reading import Records, Trait, doubts
from .log import Log
from .log_part import LogPart
from .placed import Placed
from .repeated_units import RepeatedUnits, Repeats
from .settings import Settings
from .spool import Spool

_SKIPS_SHOWN, _MOST_TRIALS = 5, 20
# Rounding matters where it may have moved a probability by more than this share of it.
_COARSE = 0.05
# These leave no result worth showing. A worker can only warn of them.
_MISREADINGS = "day_numbers", "mixed_decimal_marks", "mixed_currencies"


@dataclass
class Tally:
    """Of one experiment's rows so far."""

    rejected: int = 0
    unattributed: int = 0
    passed_over: int = 0
    rounded: int = 0
    coarse: int = 0
    traits: set[Trait] = field(default_factory=set)
    timed: int = 0  # events that have a time
    timeless: int = 0
    has_propensities: bool = False  # in a plain test, of its own and not the split's
    repeats: Repeats = field(default_factory=Repeats)  # known once the whole log is read


class EventStream:
    """Reads the log once, for all the `recipients`. A lone one gains the arms that join."""

    def __init__(self, log: Log, recipients: list[Recipient], settings: Settings) -> None:
        self._log, self._settings, self.recipients = log, settings, recipients
        self.tallies, self._shown = [Tally() for _ in recipients], 0
        self.end = LogEnd(FILE_STRAYS)
        self.has_foreign_rewards = False
        self.has_aliases = False
        self._repeats = [RepeatedUnits(each) for each in recipients if settings.checks_units]
        # How to speak of each file's rows, and its times' column.
        self.places: list[tuple[str, str]] = []

    def of_each(self) -> list[Iterable[Placed]]:
        """Several experiments take their turns from a temporary file."""
        if len(self.recipients) == 1:
            return [(part for (part,) in self._parts())]
        spool = Spool[Placed]()
        places = [list(map(spool.put, parts)) for parts in self._parts()]
        return [map(spool.get, [row[at] for row in places]) for at in range(len(self.recipients))]

    def _parts(self) -> Iterator[list[Placed]]:
        serial, skips = 0, self._settings.skip_invalid
        for place, file in enumerate(self._log.parts()):
            self._router = self._router_for(file, self.recipients)
            source, fields = file.source, file.spelling.fields
            self.places.append((f"{source.name} {source.unit}", fields.timestamp))
            for batch in file.detected.batches:
                records = Records(batch, file.spelling)
                while self._add_arms(file, records, routed := self._router.route(records)):
                    pass
                keys, _, unsorted = file.sort_keys(records)
                self._see(file, records, routed)
                numbers, faults = range(len(self.recipients)), Faults()
                for number in numbers:
                    faults.add(self._count(routed, number, unsorted))
                first, rows = min(faults, default=len(batch)), routed.events.rows
                keep = unsorted.clear_of(len(batch))[rows] & (skips | (rows < first))
                files = np.full(len(rows), place)
                part = Placed(keys[rows], files, serial + rows, batch.lines[rows], routed.events)
                parts = [part.select(keep & (routed.recipients == each)) for each in numbers]
                self._see_events(records, parts)
                yield parts
                if faults and not skips:
                    raise self._refusal(file, faults[first], int(batch.lines[first]))
                for row in sorted(faults)[: _SKIPS_SHOWN - self._shown]:
                    self._shown += 1
                    self._log.note(f"Skipped {source.error(faults[row], batch.lines[row])}")
                serial += len(batch)
            self._finish(file)
        for each in (doubt for tally in self.tallies for doubt in doubts(tally.traits)):
            if each.code in _MISREADINGS:
                raise InvalidEvent(each.message)
        for tally, repeats, recipient in zip(
            self.tallies, self._repeats, self.recipients, strict=False
        ):
            design = recipient.checker.design
            tally.repeats = repeats.found(len(design.arms), design.position(design.baseline))

    def _router_for(self, file: LogPart, recipients: list[Recipient]) -> Router:
        config = self._settings.config
        configured = {} if config is None else config.join_rules
        default = recipients[0].checker.design.name if len(configured) < 2 else None
        since = DAWN if config is None else config.kafka.since
        book = AddressBook(
            recipients,
            configured,
            default,
            since=since,
            until=self._settings.as_of,
            shares_rewards=True,
        )
        return Router(book, file.spelling, file.source.name)

    def _count(self, routed: Routed, number: int, unsorted: Faults) -> Faults:
        """Gives the faults that count against that experiment."""
        tally, own = self.tallies[number], np.zeros(len(routed.rounding), np.bool_)
        own[routed.events.rows[routed.recipients == number]] = True
        faults = unsorted.among(own)
        if number in routed.rejected:
            faults |= routed.faults.among(routed.rejected[number])
        if self._settings.skip_invalid:
            tally.rejected += len(faults)
            tally.unattributed += len(faults.among(routed.addresses.unattributed))
        tally.passed_over += int(np.sum(routed.passed_over.get(number, 0)))
        tally.rounded += int(np.count_nonzero(routed.rounding[own]))
        tally.coarse += int(np.count_nonzero(routed.rounding[own] > _COARSE))
        return faults

    def _see(self, file: LogPart, records: Records, routed: Routed) -> None:
        concerns_us = routed.rejected or (routed.events.kinds != REWARD).any()
        if file.detected.lacks_propensities and concerns_us:
            raise file.detected.no_propensities()
        self.has_foreign_rewards |= routed.addresses.has_shared_rewards
        self.has_foreign_rewards |= file.selection.has_foreign_rewards
        times = records.past_timestamps()
        self.end.add(times[times != DAWN])
        for number, trait in routed.traits:
            self.tallies[number].traits.add(trait)

    def _see_events(self, records: Records, parts: list[Placed]) -> None:
        """Note what each experiment's events say of how they may be ordered and counted."""
        self.has_aliases |= bool(records.spelling.aliases)
        for tally, recipient, part in zip(self.tallies, self.recipients, parts, strict=True):
            timed = int(np.count_nonzero(part.events.times != DAWN))
            tally.timed += timed
            tally.timeless += part.events.size - timed
            if recipient.checker.design.is_plain_test:
                tally.has_propensities |= bool(records.has_propensities[part.events.rows].any())
        for repeats, part in zip(self._repeats, parts, strict=False):
            repeats.see(records, part.events)

    def _add_arms(self, file: LogPart, records: Records, routed: Routed) -> bool:
        """Take on the arms that a row is the first to name, if it is then valid."""
        recipient, batch, trials = self.recipients[0], records.batch, 0
        checker, known = recipient.checker, recipient.checker.design.arms
        spelt = {loosely(str(arm)) for arm in known}
        for row in sorted(routed.faults):
            named = file.detected.named_in(batch, row)
            if not (new := [arm for arm in named if loosely(arm) not in spelt]):
                if self._settings.skip_invalid:
                    continue
                break
            try:
                design = replace(checker.design, arms=(*known, *new))
            except InvalidDesign as error:
                routed.faults[row] = InvalidEvent(str(error))
                break
            wider = checker_for(design, checker.fewest_arms, checker.context.segments)
            router = self._router_for(file, recipients := [recipient._replace(checker=wider)])
            if not (
                still := router.route(Records(batch.take(np.array([row])), file.spelling)).faults
            ):
                file.source.note(f"{file.source.name}: arm {listing(new)} joins after the start.")
                self.recipients, self._router = recipients, router
                return True
            routed.faults[row], trials = still[0], trials + 1
            if trials == _MOST_TRIALS:
                break
        return False

    def _finish(self, file: LogPart) -> None:
        """Refuse a file whose actions were all lost to a mistake in the config."""
        if problem := self._router.lacks_units(1):
            raise file.source.error(problem + file.header.vendor_hint())
        metrics = (metric for each in self.recipients for metric in each.checker.design.measured)
        sources = {name: None for metric in metrics for name in metric.source}
        if sources and file.spelling.source is None and file.detected.form is None:
            cause = (
                f"{file.source.name} belongs to no source, so it counts for no metric of "
                f"{listing(sources)}. Write SOURCE=FILE if it should."
            )
            file.source.note(caution("unread_input", cause=cause))

    def _refusal(self, file: LogPart, error: InvalidEvent, line: int) -> InvalidEvent:
        advice = ""
        if isinstance(error, EmptyReward):
            advice = (
                "; decide with --default-reward or --skip-invalid, or set --reward-window "
                "if rewards come in rows of their own"
            )
        elif isinstance(error, WrongSum) and file.detected.form == "columns":
            columns = listing(file.spelling.arm_columns(self.recipients[0].checker.design))
            advice = f". They were read from {columns}; if those are not the arms, use --arms"
        return file.source.error(f"{error}{advice}{file.header.vendor_hint()}", line)
