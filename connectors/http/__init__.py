"""The read-only HTTP API and the dashboard, as an app that a service can mount."""

from .._failures import require

require(
    "server", "the HTTP API or the dashboard", "fastapi", "plotly", "prometheus_client", "uvicorn"
)

from ._app import create_app  # noqa: E402

__all__ = ["create_app"]
