"""The routes."""

import base64
import contextlib
import functools
import hmac
from collections.abc import Callable, Coroutine, Iterable, Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from email.utils import formatdate
from typing import Annotated, Any
from urllib.parse import unquote

import msgspec
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST

from streaming_ci import __version__
from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import listing, quote
from streaming_ci._report import Report, as_own_report, comparison, contrast_row

from .._config import check_token
from . import _metrics, _page
from ._board import Board, Entry, Health, LiveBoard
from ._documents import AllocationAtStep, ComparisonAtStep, ContrastAtStep, Listed, Point

_ALWAYS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_PAGE_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; connect-src 'self'; base-uri 'none'"
)


def create_app(
    experiments: Iterable[Any] | Mapping[str, Any], *, token: str | None = None
) -> FastAPI:
    """The API and the dashboard over a service's own experiments, to mount or to serve.

    Parameters
    ----------
    experiments
        `Experiment`, `RewardJoin`, `UnitJoin` or `FlooredPolicy` objects. A mapping by name is read
        afresh at each request, so experiments may come and go.
    token
        If given, every route but /healthz and /readyz needs it.
    """
    return app_for(LiveBoard(experiments), token)


def app_for(board: Board, token: str | None) -> FastAPI:
    check_token(token)
    # FastAPI's own pages load scripts from outside, and its schema route would skip the token.
    app = FastAPI(title="streaming-ci", version=__version__, openapi_url=None)
    app.add_middleware(_HeadAsGet)
    app.add_middleware(_EscapeNewlines)
    guarded = APIRouter()
    _add_experiments(guarded, board)
    _add_dashboard(guarded, board)

    @guarded.get("/metrics", response_class=Response, summary="Prometheus metrics")
    def metrics() -> Response:
        return Response(_metrics.render(board), media_type=CONTENT_TYPE_LATEST)

    @guarded.get("/openapi.json", include_in_schema=False)
    def openapi() -> Response:
        return _json(app.openapi())

    @app.get("/healthz", summary="503 once the consumer has died")
    async def healthz() -> Response:
        alive = board.health().alive
        return _json({"status": "ok" if alive else "the consumer has died"}, 200 if alive else 503)

    @app.get("/readyz", summary="503 while the numbers are not being kept up to date")
    async def readyz() -> Response:
        ready = board.health().ready
        return _json({"status": "ok" if ready else "not up to date"}, 200 if ready else 503)

    # The bearer scheme only documents the token; the check is ours.
    guards = [Depends(HTTPBearer(auto_error=False)), Depends(_guard(token))] if token else []
    app.include_router(guarded, dependencies=guards)
    return app


class _HeadAsGet:
    """Every route answers HEAD as it does GET, with no body."""

    def __init__(self, app: Any) -> None:
        self._app = app

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope.get("method") != "HEAD":
            await self._app(scope, receive, send)
            return

        async def without_body(message: dict[str, Any]) -> None:
            await send(message | {"body": b""} if "body" in message else message)

        await self._app(scope | {"method": "GET"}, receive, without_body)


class _EscapeNewlines:
    """Routes do not match a newline, and drop one at the end. So names reach them escaped."""

    def __init__(self, app: Any) -> None:
        self._app = app

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] == "http":
            path, root = scope["path"], scope.get("root_path", "")
            start = len(root) if path.startswith(root) else 0
            escaped = path[start:].replace("%", "%25").replace("\n", "%0A")
            scope = scope | {"path": path[:start] + escaped}
        await self._app(scope, receive, send)


def _add_experiments(router: APIRouter, board: Board) -> None:
    being_read: list[str] = []

    async def unescaped(name: str) -> str:
        """A name may be encoded twice, to pass clients that resolve ".." and a host's routing."""
        once = unquote(name)
        twice = unquote(once)
        return twice if once not in board and twice in board else once

    from_path = Depends(unescaped)

    def find(name: str) -> Entry:
        entry = board.entry(name)
        if entry is None:
            raise HTTPException(404, f"unknown experiment {quote(name)}")
        return entry

    def report(name: str) -> Response:
        entry = find(name)
        return _json(entry.report, entry=entry)

    def is_part_of_name(request: Request, name: str, suffix: str) -> bool:
        """Routing decodes %2F, so only the raw path tells the name "a/history" from a's history."""
        raw = request.scope.get("raw_path") or suffix.encode()
        return not raw.endswith(suffix.encode()) and name + suffix in board

    @router.get(
        "/experiments", response_model=list[Listed], summary="Progress, freshness and decisions"
    )
    def experiments() -> Response:
        return _json([_listed(each, board.health()) for each in board.entries()])

    @router.get(
        "/experiments/{name:path}/contrast",
        response_model=ContrastAtStep,
        summary="The paper's contrast of any two arms",
    )
    def contrast(
        request: Request,
        name: Annotated[str, from_path],
        arm: str | None = None,
        baseline: str | None = None,
        metric: str | None = None,
    ) -> Response:
        if is_part_of_name(request, name, "/contrast"):
            return report(f"{name}/contrast")
        entry = find(name)
        row = _difference(entry, "contrasts", contrast_row, arm, baseline, metric)
        return _json(ContrastAtStep(**row), entry=entry)

    @router.get(
        "/experiments/{name:path}/comparison",
        response_model=ComparisonAtStep,
        summary="One arm against another, by default the experiment's baseline",
    )
    def compared(
        request: Request,
        name: Annotated[str, from_path],
        arm: str | None = None,
        baseline: str | None = None,
        metric: str | None = None,
    ) -> Response:
        if is_part_of_name(request, name, "/comparison"):
            return report(f"{name}/comparison")
        entry = find(name)
        compare = functools.partial(comparison, units=entry.report.units)
        row = _difference(entry, "comparisons", compare, arm, baseline, metric)
        return _json(ComparisonAtStep(**row), entry=entry)

    @router.get(
        "/experiments/{name:path}/allocation",
        response_model=AllocationAtStep,
        summary="The race's probabilities, to draw the next arms from and to log",
    )
    def allocation(request: Request, name: Annotated[str, from_path]) -> Response:
        if is_part_of_name(request, name, "/allocation"):
            return report(f"{name}/allocation")
        entry = find(name)
        shares, decision = entry.report.allocation, entry.report.decision
        if shares is None or decision is None:
            raise HTTPException(422, f"the latest report of {quote(name)} has no allocation")
        answer = AllocationAtStep(name, entry.report.step, shares, decision.winner)
        return _json(answer, entry=entry)

    @router.get(
        "/experiments/{name:path}/history",
        response_model=list[Point],
        summary="At most 200 earlier reports, ending with the latest",
    )
    def history(request: Request, name: Annotated[str, from_path]) -> Response:
        if is_part_of_name(request, name, "/history"):
            return report(f"{name}/history")
        entry = find(name)
        return _json(board.history(entry), entry=entry)

    @router.get("/experiments/{name:path}", response_model=Report, summary="The latest report")
    async def latest(name: Annotated[str, from_path]) -> Response:
        # The busiest route. While one request works a report out, others take the one just before.
        if entry := board.at_hand(name, may_be_recent=name in being_read):
            return _json(entry.report, entry=entry)
        being_read.append(name)
        try:
            return await run_in_threadpool(report, name)
        finally:
            being_read.remove(name)


def _add_dashboard(router: APIRouter, board: Board) -> None:
    @router.get("/", include_in_schema=False)
    def page() -> Response:
        return HTMLResponse(_page.live_page(), headers={"Content-Security-Policy": _PAGE_POLICY})

    @router.get("/assets/{name}", include_in_schema=False)
    def asset(name: str) -> Response:
        if name not in _page.ASSETS:
            raise HTTPException(404, f"unknown file {quote(name)}")
        return Response(_page.asset(name), media_type=_page.ASSETS[name])

    @router.get("/view", include_in_schema=False)
    def view(name: str = "", history: bool = True) -> Response:
        entries, health = board.entries(), board.health()
        shown: dict[str, Any] = {"experiments": [_page.listed(each.report) for each in entries]}
        # With several experiments and none asked for, the page opens on their list.
        wanted = [each for each in entries if each.report.experiment == name or len(entries) == 1]
        for entry in wanted:
            shown |= _page.view(entry.report, board.history(entry) if history else None)
        shown |= {
            "ready": health.ready,
            "workers": health.workers,
            "age": wanted[0].age if wanted else None,
        }
        return _json(shown)


def _listed(entry: Entry, health: Health) -> Listed:
    report, updated = entry.report, datetime.fromtimestamp(entry.updated, UTC)
    progress = report.experiment, report.step, report.horizon, report.status
    return Listed(*progress, updated, entry.age, report.decision, report.state, health.workers)


def _difference(
    entry: Entry,
    table: str,
    work_out: Any,
    arm: str | None,
    baseline: str | None,
    metric: str | None,
) -> dict[str, Any]:
    report = entry.report
    arms, own_baseline = [row.arm for row in report.arms], report.contrasts[0].baseline
    if arm is None:
        raise HTTPException(422, f"add ?arm= with one of {listing(arms)}")
    baseline = baseline or own_baseline
    for label in (arm, baseline):
        if label not in arms:
            raise HTTPException(404, f"unknown arm {quote(label)}; the arms are {listing(arms)}")
    if arm == baseline:
        raise HTTPException(422, f"a contrast needs two different arms, not {quote(arm)} twice")
    metrics = {each.name: each for each in report.metrics}
    if metric is not None and metric not in metrics:
        raise HTTPException(
            404, f"unknown metric {quote(metric)}; it has {listing(metrics) or 'none'}"
        )
    rows = getattr(report if metric is None else as_own_report(report, metrics[metric]), table)
    try:
        row = entry.difference(rows, work_out, arm, baseline, metric)
    except InvalidDesign as error:
        raise HTTPException(422, str(error)) from None
    if row is None:
        raise HTTPException(422, f"this report has pairs with {quote(own_baseline)} only")
    context = {name: getattr(report, name) for name in ("experiment", "step", "status", "level")}
    return context | asdict(row)


def _json(content: Any, status: int = 200, entry: Entry | None = None) -> Response:
    headers = dict(_ALWAYS)
    if entry is not None:
        headers["Last-Modified"] = formatdate(entry.updated, usegmt=True)
        headers["X-Report-Age"] = str(entry.age)
    return Response(msgspec.json.encode(content), status, headers, "application/json")


def _guard(token: str) -> Callable[[Request], Coroutine[None, None, None]]:
    async def check(request: Request) -> None:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        offered = given.strip().encode() if scheme.lower() == "bearer" else b""
        if scheme.lower() == "basic":  # so that a browser can ask for the token, as a password
            with contextlib.suppress(ValueError):
                offered = base64.b64decode(given).partition(b":")[2]
        if not hmac.compare_digest(offered, token.encode()):
            challenge = {"WWW-Authenticate": 'Basic realm="streaming-ci"'}
            raise HTTPException(401, "the token is missing or wrong", challenge)

    return check
