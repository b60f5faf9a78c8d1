"""The API's shapes, for OpenAPI. They are derived from the model's dataclasses, so they cannot drift."""

from dataclasses import fields
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field, ValidationError, create_model

from tieline.model.options import Options
from tieline.model.result import (
    RESULT_FORMAT,
    BranchEstimates,
    BusEstimates,
    Finding,
    MeterEstimates,
    ParameterEstimates,
    Round,
    Summary,
)
from tieline.model.table import Table
from tieline.service.bodies import PROBLEM_TYPE
from tieline.service.settings import Model, Strict, input_error

_CELL_TYPES = {"O": str, "b": bool, "i": int, "f": float | None}


class Problem(BaseModel):
    """An error, as RFC 9457 lays it out. `detail` names the place and the cause."""

    type: str
    title: str
    status: int
    detail: str


class Probe(BaseModel):
    status: Literal["alive", "ready"]


def _model(name: str, base: type[BaseModel], /, **entries: Any) -> Any:
    return create_model(name, __base__=base, **entries)


def _list_of(item: Any) -> Any:
    return list[item], ...


def _row(name: str, table: type[Table]) -> Any:
    cells = {entry.name: (_CELL_TYPES[np.dtype(entry.metadata["dtype"]).kind], ...) for entry in fields(table)}
    return _model(name, BaseModel, **cells)


RunOptions = _model("Options", Strict, **{entry.name: (entry.type, entry.default) for entry in fields(Options)})
RunSummary = _model(
    "Summary",
    BaseModel,
    format=(int, Field(ge=RESULT_FORMAT, le=RESULT_FORMAT)),
    **{entry.name: (entry.type, ...) for entry in fields(Summary)} | {"objective": (float | None, ...)},
)
FinishedRun = _model(
    "FinishedRun", RunSummary, findings=(list[Finding] | None, Field(None, description="Only if they were asked for."))
)
RunRecord = _model("Run", RunSummary, by_round=_list_of(Round))
_Bus = _row("Bus", BusEstimates)
WholeResult = _model(
    "Result",
    RunSummary,
    buses=_list_of(_Bus),
    branches=_list_of(_row("Branch", BranchEstimates)),
    measurements=_list_of(_row("Meter", MeterEstimates)),
    findings=_list_of(Finding),
    parameters=_list_of(_row("Parameter", ParameterEstimates)),
)
Estimate = _model(
    "Estimate",
    WholeResult,
    age_seconds=(float, Field(description="Since this node published the estimate.")),
    stale=(bool, Field(description="Whether that is longer than `stale_seconds`, or the run did not converge.")),
)
HistoryPage = _model(
    "HistoryPage",
    BaseModel,
    estimates=_list_of(
        _model("HistoryEntry", RunSummary, bus=(_Bus | None, Field(None, description="Only if it was asked for.")))
    ),
    next=(str | None, Field(description="The `cursor` of the next page, or null on the last.")),
)


def parse_body(model: type[Model], body: bytes, source: str) -> Model:
    try:
        return model.model_validate_json(body)
    except ValidationError as error:
        raise input_error(source, error) from None


def request_body(schemas: dict[str, Any], *, required: bool = True) -> dict[str, Any]:
    """Describe, by media type, a body that its route reads for itself."""
    content = {media_type: {"schema": schema} for media_type, schema in schemas.items()}
    return {"requestBody": {"required": required, "content": content}}


def problems(causes: dict[int | str, str]) -> dict[int | str, dict[str, Any]]:
    """Describe a route's errors, by status."""
    content = {PROBLEM_TYPE: {"schema": Problem.model_json_schema()}}
    return {status: {"description": cause, "content": content} for status, cause in causes.items()}
