"""The routes by which an area's field sends its readings."""

import asyncio
from collections.abc import Callable
from email.message import Message
from typing import Any

from fastapi import HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool

from area_node.readings import MOST_METERS, Readings, Receipt, TooManyError
from tieline.formats import measurement_records, parse_measurements
from tieline.formats.sheets import Form
from tieline.model.measurements import KINDS, Measurements
from tieline.service.bodies import MOST_UPLOAD_BYTES, json_response, read_body
from tieline.service.routes import Routes
from tieline.service.schemas import problems, request_body

MOST_UPLOADS = 64
_SOURCE = "the request"
_XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_FORMS: dict[str, Form] = {
    "text/csv": "csv",
    "application/json": "json",
    "text/tab-separated-values": "csv",
    _XLSX: "csv",
    "application/vnd.ms-excel": "csv",  # what Windows calls a CSV file
}
_TEXT, _NUMBER = {"type": ["string", "null"]}, {"type": ["number", "string", "null"]}
_READING: dict[str, Any] = {
    "type": "object",
    "required": ["kind", "value"],
    "properties": {
        "kind": {"enum": list(KINDS)},
        "bus": {"type": "string"},
        **dict.fromkeys(["id", "branch", "to_bus", "circuit", "unit", "time", "quality", "source"], _TEXT),
        **dict.fromkeys(["value", "sigma"], _NUMBER),
    },
    "examples": [{"id": "v1", "kind": "vm", "bus": "1", "value": 1.06, "sigma": 0.004}],
}
_SCAN = {"type": "array", "items": _READING}
_DESCRIPTION: dict[str, Any] = {
    "openapi_extra": request_body(
        {
            "application/json": _SCAN,
            "text/csv": {"type": "string", "examples": ["id,kind,bus,value,sigma\nv1,vm,1,1.06,0.004\n"]},
        }
    ),
    "responses": problems(
        {
            413: f"There are more than {MOST_UPLOAD_BYTES} bytes or {MOST_METERS} meters.",
            415: "The body is not CSV, tab-separated text, a workbook or JSON.",
            422: "A reading cannot be used, or its meter is not in this area. Nothing was changed.",
            429: "Too many uploads are under way.",
            507: "The readings could not be stored. Nothing was changed.",
        }
    ),
}


def measurement_routes(readings: Readings) -> Routes:
    routes = Routes("measurements")
    # Uploads are applied one at a time, in the order in which they arrived whole.
    places, turn = asyncio.Semaphore(MOST_UPLOADS), asyncio.Lock()

    async def take(request: Request, store: Callable[[Measurements, str], Receipt]) -> Receipt:
        declared = Message()
        declared["content-type"] = content_type = request.headers.get("content-type", "")
        media_type, charset = content_type.partition(";")[0].strip().lower(), declared.get_content_charset()
        if (form := _FORMS.get(media_type)) is None:
            raise HTTPException(415, f"Content-Type must be {' or '.join(_FORMS)}, not {media_type!r}")
        if places.locked():
            raise HTTPException(429, f"{MOST_UPLOADS} uploads are already under way", {"Retry-After": "1"})

        def parse_and_store(body: bytes) -> Receipt:
            try:
                _check_rows(body, form)
                grid, area = readings.area.grid, readings.area.name
                scan = parse_measurements(body, grid, form=form, source=_SOURCE, charset=charset, area=area)
                return store(scan, _SOURCE)
            except TooManyError as error:
                raise HTTPException(413, str(error)) from None

        async with places:
            body = await read_body(request, MOST_UPLOAD_BYTES)
            async with turn:
                return await run_in_threadpool(parse_and_store, body)

    @routes.acts.post("/measurements", **_DESCRIPTION)
    async def update_measurements(request: Request) -> Receipt:
        """Add or update meters by id, all or nothing. A reading with no `time` is stamped on arrival."""
        return await take(request, readings.update)

    @routes.acts.put("/measurements", **_DESCRIPTION)
    async def replace_measurements(request: Request) -> Receipt:
        """Replace the area's whole set of meters, all or nothing."""
        return await take(request, readings.replace)

    @routes.reads.get(
        "/measurements", response_class=Response, responses={200: {"content": {"application/json": {"schema": _SCAN}}}}
    )
    def list_measurements() -> Response:
        """The readings that the area holds, in default units and in the form that `PUT` takes."""
        return json_response(measurement_records(readings.snapshot()))

    return routes


def _check_rows(body: bytes, form: str) -> None:
    """Count rows by their punctuation, since parsing too many is what must be avoided."""
    if form == "json":
        rows = max(body.count(b"{"), body.count(b",") // len(_READING["properties"]))
    else:
        rows = max(body.count(b"\n"), body.count(b"\r")) - 1
    if rows > MOST_METERS:
        raise TooManyError(f"{_SOURCE}: there are more rows than the limit of {MOST_METERS}")
