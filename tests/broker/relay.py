"""Stands between clients and the test broker, to answer as a troubled or a managed cluster does."""

import contextlib
import socket
import struct
import threading

from kafka.protocol.admin import CreateTopicsRequest, CreateTopicsResponse
from kafka.protocol.consumer import (
    FetchRequest,
    FetchResponse,
    LeaveGroupRequest,
    LeaveGroupResponse,
    ListOffsetsRequest,
    ListOffsetsResponse,
    OffsetFetchRequest,
    OffsetFetchResponse,
)
from kafka.protocol.metadata import MetadataRequest, MetadataResponse
from kafka.protocol.producer import (
    EndTxnRequest,
    EndTxnResponse,
    ProduceRequest,
    ProduceResponse,
    TxnOffsetCommitRequest,
    TxnOffsetCommitResponse,
)

from . import PROCESS

_KINDS = {
    request.API_KEY: (request.name.removesuffix("Request"), request, response)
    for request, response in [
        (CreateTopicsRequest, CreateTopicsResponse),
        (EndTxnRequest, EndTxnResponse),
        (FetchRequest, FetchResponse),
        (LeaveGroupRequest, LeaveGroupResponse),
        (ListOffsetsRequest, ListOffsetsResponse),
        (MetadataRequest, MetadataResponse),
        (OffsetFetchRequest, OffsetFetchResponse),
        (ProduceRequest, ProduceResponse),
        (TxnOffsetCommitRequest, TxnOffsetCommitResponse),
    ]
}


class Relay:
    """Both dicts are keyed by a request's name, such as "ListOffsets".

    A function in `before` may change the request, and one in `after` gets it with its response,
    which it may change. If either gives "swallow", that connection never answers again.
    """

    def __init__(self, broker):
        front, back = broker.relays[PROCESS]
        self.address = f"127.0.0.1:{front}"
        self.before, self.after = {}, {}
        self._target = "127.0.0.1", back
        self._sockets = [socket.create_server(("127.0.0.1", front))]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        for each in self._sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client = self._sockets[0].accept()[0]
                self._sockets.append(client)
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        with contextlib.suppress(OSError), socket.create_connection(self._target) as broker:
            while (answer := self._answer(_receive(client), broker)) is not None:
                _send(client, answer)

    def _answer(self, data, broker):
        key, version = struct.unpack_from(">hh", data)
        name, request_kind, response_kind = _KINDS.get(key, (None, None, None))
        before, after = self.before.get(name), self.after.get(name)
        if before or after:
            request = request_kind.decode(data, version, header=True)
        if before:
            if before(request) == "swallow":
                return None
            data = request.encode(header=True)
        _send(broker, data)
        data = _receive(broker)
        if after:
            response = response_kind.decode(data, version, header=True)
            if after(request, response) == "swallow":
                return None
            data = response.encode(header=True)
        return data


def _send(connection, data):
    connection.sendall(struct.pack(">i", len(data)) + data)


def _receive(connection):
    size = connection.recv(4, socket.MSG_WAITALL)
    if len(size) < 4:
        raise ConnectionError
    return connection.recv(struct.unpack(">i", size)[0], socket.MSG_WAITALL)
