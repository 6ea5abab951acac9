"""Ways around faults and waste in kafka-python 3.0. Each fault has a test on the real broker."""

import logging
import traceback
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from kafka import KafkaAdminClient, errors
from kafka.consumer.fetcher import Fetcher
from kafka.record.default_records import DefaultRecordBatch

from .errors import FATAL_CODES


class BootstrapWatch(logging.Handler):
    """Finds why bootstrapping timed out, which the client says only in its log."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._failures: list[Exception] = [ConnectionError("no answer")]
        self._logger = logging.getLogger("kafka.net.manager")

    def __enter__(self) -> "BootstrapWatch":
        self._logger.addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._logger.removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        # A timeout is only the deadline cutting the last attempt short.
        timeouts = errors.KafkaTimeoutError, errors.RequestTimedOutError
        for argument in record.args or ():
            if isinstance(argument, Exception) and not isinstance(argument, timeouts):
                self._failures.append(argument)

    def cause(self) -> Exception:
        for failure in self._failures:
            if isinstance(failure, errors.BrokerResponseError) and failure.errno in FATAL_CODES:
                return failure  # type: ignore[no-any-return]
        # The client drops the broker's refusal when the connection closes right behind it.
        stacks = (traceback.extract_tb(failure.__traceback__) for failure in self._failures)
        if sum(any(frame.name == "_sasl_authenticate" for frame in stack) for stack in stacks) > 2:
            return errors.SaslAuthenticationFailedError("the broker hangs up at each login")  # type: ignore[no-any-return]
        return self._failures[-1]


class MendedAdmin(KafkaAdminClient):  # type: ignore[misc]
    @classmethod
    def _describe_configs_process_responses(cls, responses: Any, *options: Any) -> Any:
        # The original drops the error code, so a denied look-up reads as no settings.
        for result in (result for response in responses for result in response.results):
            if result.error_code:
                raise errors.for_code(result.error_code)(result.resource_name)
        return super()._describe_configs_process_responses(responses, *options)


class MendedRecords(Fetcher.PartitionRecords):  # type: ignore[misc]
    """The records of one fetch, read past two things on which the original raises for good."""

    def __init__(self, offset: int, partition: Any, records: Any, **options: Any) -> None:
        super().__init__(offset, partition, _Batches(records), **options)

    def _contains_abort_marker(self, batch: Any) -> bool:
        # Compaction leaves control batches with no record.
        return bool(batch.records_count and super()._contains_abort_marker(batch))


class _Batches:
    def __init__(self, records: Any) -> None:
        self._records = records

    def next_batch(self) -> Any:
        batch = self._records.next_batch()
        return _Batch(batch._buffer) if type(batch) is DefaultRecordBatch else batch


class _Batch(DefaultRecordBatch):  # type: ignore[misc]
    # The original works these out from the batch's header again for each record.
    base_offset = cached_property(DefaultRecordBatch.base_offset.fget)
    first_timestamp = cached_property(DefaultRecordBatch.first_timestamp.fget)
    timestamp_type = cached_property(DefaultRecordBatch.timestamp_type.fget)
    is_control_batch = cached_property(DefaultRecordBatch.is_control_batch.fget)

    def __iter__(self) -> Iterator[Any]:
        super().__iter__()
        try:
            yield from iter(self.__next__, None)
        except errors.CorruptRecordError:  # the broker accepts header names that are not UTF-8
            self._buffer: bytearray = _Lenient(self._buffer)
            yield from iter(self.__next__, None)


class _Lenient(bytearray):
    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        return _Lenient(part) if isinstance(index, slice) else part

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)
