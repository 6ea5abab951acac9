"""Tokens for SASL OAUTHBEARER, by client credentials or from the user's function."""

import base64
import contextlib
import json
import pkgutil
import threading
import time
import urllib.error
import urllib.request
from http.client import HTTPException
from typing import Any
from urllib.parse import quote_plus, urlencode

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import quote
from streaming_ci._base.times import SECOND, unix_unit

from ..._config import Connection
from ..._failures import BrokerError
from .errors import NoToken

_UNSTATED_SECONDS = 60.0


class Tokens:
    """All of a worker's connections share a token until half its life is over."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._lock = connection, threading.Lock()
        self._token, self._expires, self._renew_at = "", 0.0, 0.0
        self._callback = callback = connection.oauth_callback
        if isinstance(callback, str):
            try:
                self._callback = pkgutil.resolve_name(callback)
            except (ImportError, AttributeError, ValueError) as error:
                raise InvalidDesign(f"[kafka]: oauth_callback cannot be found: {error}") from None
        if not (callback is None or callable(self._callback)):
            raise InvalidDesign('[kafka]: oauth_callback must be a function, or "module:function"')

    def current(self) -> tuple[str, float]:
        """The token, and the Unix time at which it expires."""
        with self._lock:
            if time.time() >= self._renew_at:
                try:
                    self._token, self._expires = self._call() if self._callback else self._request()
                    self._renew_at = (time.time() + self._expires) / 2
                except NoToken:
                    if time.time() >= self._expires:
                        raise
            return self._token, self._expires

    def _call(self) -> tuple[str, float]:
        try:
            given = self._callback()
        except Exception as error:
            raise NoToken(f"oauth_callback raised {quote(error)}") from None
        match given:
            case str(token):
                return token, _expiry(token)
            case [str(token), int(expires) | float(expires)]:
                # In seconds, or in milliseconds as AWS's signer gives it.
                if (seconds := expires * (unix_unit(expires) or 0.0) / SECOND) > time.time():
                    return token, seconds
        raise BrokerError(
            "oauth_callback must give a token, or one with the Unix time to come at which it "
            "expires"
        )

    def _request(self) -> tuple[str, float]:
        own, form = self._connection, {"grant_type": "client_credentials"}
        if own.oauth_scope is not None:
            form["scope"] = own.oauth_scope
        request = urllib.request.Request(str(own.oauth_token_url), urlencode(form).encode())
        login = ":".join(
            quote_plus(str(each)) for each in (own.oauth_client_id, own.oauth_client_secret)
        )
        request.add_unredirected_header(
            "Authorization", f"Basic {base64.b64encode(login.encode()).decode()}"
        )
        try:
            with urllib.request.urlopen(request, timeout=own.seconds("request_timeout")) as answer:
                granted: Any = json.loads(answer.read(1 << 20))
            token, seconds = str(granted["access_token"]), granted.get("expires_in")
            return token, _expiry(token) if seconds is None else time.time() + float(seconds)
        except (OSError, HTTPException, ValueError, LookupError, TypeError) as error:
            if isinstance(error, urllib.error.HTTPError) and error.code in (400, 401, 403):
                raise BrokerError(
                    f"{own.oauth_token_url} gives no token ({error.code}); check oauth_client_id, "
                    "oauth_client_secret and oauth_scope"
                ) from None
            raise NoToken(
                f"{own.oauth_token_url} gives no token ({type(error).__name__})"
            ) from None


def _expiry(token: str) -> float:
    with contextlib.suppress(ValueError, LookupError, TypeError):  # it need not be a JWT
        return float(json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"])
    return time.time() + _UNSTATED_SECONDS
