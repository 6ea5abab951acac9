"""Whether an arm that Protobuf left out, such as `CONTROL = 0`, is that arm or none.

Propensities or a source's `exposure` test settle that for every experiment. Under a split, a record
may have neither, and then it depends on what else its experiment could take the record for.
"""

import numpy as np

from streaming_ci._base.arrays import Mask
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import label, quote
from streaming_ci._join import MetricRule

from .._batches import Faults
from .._reading import Records
from .rules import AddressBook, Addresses, Recipient


def settle_unset_arms(book: AddressBook, records: Records) -> Records:
    """Give the records with each such arm set, where it is that of an experiment with a split."""
    if not (book.has_split.any() and records.may_have_arm.any()):
        return records
    rows, owners = Addresses(book, records.with_arms(records.may_have_arm, Faults())).owned()
    meant, faults = np.zeros(len(records), np.bool_), Faults()
    path = records.spelling.fields.arm
    codes, labels = records.column(path).labels()
    for number in np.unique(owners[book.has_split[owners]]).tolist():
        recipient = book.recipients[number]
        own = np.isin(np.arange(len(records)), rows[owners == number]) & records.may_have_arm
        own &= np.array([each in recipient.checker.design.positions for each in labels])[codes]
        outcomes, either = _other_readings(recipient, records)
        meant |= own & ~outcomes
        faults.flag(own & ~outcomes & either, lambda row: _ambiguity(records, row))
    return records.with_arms(meant, faults)


def _other_readings(recipient: Recipient, records: Records) -> tuple[Mask, Mask]:
    """Give the rows that are rewards or actions, and those that may be that or an exposure."""
    design, spelling = recipient.checker.design, records.spelling
    outcomes, either = np.zeros((2, len(records)), np.bool_)
    if recipient.rules.reward_window is None:
        return outcomes, either
    if not recipient.rules.unit:
        for path in spelling.reward_paths(design):
            outcomes |= records.is_set(path)
        return outcomes, either
    for metric in design.measured:
        rule = MetricRule(metric, metric.value if design.metrics else spelling.fields.reward)
        if not rule.reads(spelling.source):
            continue
        matches = np.ones(len(records), np.bool_)
        for path, accepts in rule.tests.items():
            matches &= records.where(spelling.path(path), accepts)
        # A kind of event makes an action. A flag or an amount may as well be part of an exposure.
        if metric.source or any(not test.truths for test in rule.tests.values()):
            outcomes |= matches
        elif rule.tests:
            either |= matches
        elif rule.path is not None:
            either |= records.is_set(spelling.path(rule.path))
    return outcomes, either


def _ambiguity(records: Records, row: int) -> InvalidEvent:
    path = records.spelling.fields.arm
    arm = label(records.column(path).cell(row))
    return InvalidEvent(
        f"the record may be an exposure to {quote(arm)} or an action with no arm, since Protobuf "
        f"writes both alike; declare {quote(path)} optional, or give the source an exposure test"
    )
