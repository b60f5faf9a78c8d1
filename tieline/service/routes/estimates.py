"""Starting a run, and reading the latest estimate."""

from dataclasses import asdict

from fastapi import HTTPException, Request, Response

from tieline.model.options import Options
from tieline.service import schemas
from tieline.service.bodies import MOST_OPTIONS_BYTES, json_response, read_body
from tieline.service.routes import Routes
from tieline.service.runner import Runner
from tieline.service.schemas import parse_body, problems, request_body


def estimate_routes(runner: Runner) -> Routes:
    routes = Routes("estimates")

    @routes.acts.post(
        "/runs",
        response_model=schemas.FinishedRun,
        responses=problems(
            {
                413: "The body is too long.",
                422: "The options cannot be used.",
                429: "Too many runs are under way.",
                504: "The run did not finish in time.",
            }
        ),
        openapi_extra=request_body({"application/json": schemas.RunOptions.model_json_schema()}, required=False),
    )
    async def start_run(request: Request, findings: bool = False) -> Response:
        """Estimate across all the areas that can be reached, and answer once each has published.

        With `findings`, the answer also has those of this node's result.
        """
        body = (await read_body(request, MOST_OPTIONS_BYTES)).strip() or b"{}"  # an empty one asks for the defaults
        options = Options(**dict(parse_body(schemas.RunOptions, body, "the run's options")))
        result = await runner.run(options)
        return json_response(result.summary() | ({"findings": list(map(asdict, result.findings))} if findings else {}))

    # Not a coroutine, so that a large result is encoded off the event loop.
    @routes.reads.get("/estimate", response_model=schemas.Estimate, responses=problems({404: "No estimate yet."}))
    def get_estimate() -> Response:
        """This node's latest result: its own buses, branches and meters."""
        if (latest := runner.latest) is None:
            raise HTTPException(404, "there is no estimate yet; POST /v1/runs makes one")
        return json_response(latest.result.to_dict() | runner.freshness(latest))

    return routes
