"""A FastAPI route that guards OpenAI chat calls, streamed or not.

With WEIR_URL, WEIR_TOKEN and OPENAI_API_KEY set, run `uvicorn fastapi_app:app` in this folder.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, Request, Response
from fastapi.responses import JSONResponse, StreamingResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from openai import AsyncOpenAI
from pydantic import BaseModel

import weir

MAX_OUTPUT_TOKENS = 300

limiter = weir.AsyncClient()
llm = AsyncOpenAI()


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with limiter, llm:
        yield


app = FastAPI(lifespan=lifespan)


class Question(BaseModel):
    model: str
    prompt: str
    stream: bool = False


async def guarded_call(
    question: Question, bearer: Annotated[HTTPAuthorizationCredentials, Depends(HTTPBearer())]
) -> AsyncIterator[weir.Call]:
    """FastAPI ends a dependency after the response is sent, so the guard covers a stream too."""
    async with limiter.guard(
        api_key=bearer.credentials,
        model=question.model,
        input_tokens=len(question.prompt) // 4,
        max_output_tokens=MAX_OUTPUT_TOKENS,
    ) as call:
        yield call


@app.post("/ask")
async def ask(question: Question, call: Annotated[weir.Call, Depends(guarded_call)]) -> Response:
    chunks = await llm.chat.completions.create(
        model=call.model,
        messages=[{"role": "user", "content": question.prompt}],
        max_completion_tokens=MAX_OUTPUT_TOKENS,
        stream=True,
        stream_options={"include_usage": True},
    )

    async def text() -> AsyncIterator[str]:
        async with chunks:
            async for chunk in chunks:
                for choice in call.record(chunk).choices:
                    yield choice.delta.content or ""

    if question.stream:
        return StreamingResponse(text(), media_type="text/plain")
    return JSONResponse({"answer": "".join([part async for part in text()])})


@app.exception_handler(weir.DeniedError)
async def relay_denial(request: Request, denied: weir.DeniedError) -> Response:
    return Response(denied.body, denied.status, denied.headers, media_type="application/json")


@app.exception_handler(weir.OutageError)
async def report_outage(request: Request, outage: weir.OutageError) -> Response:
    return JSONResponse({"error": {"message": "Try again shortly."}}, 503)


@app.exception_handler(weir.RejectedError)
async def report_rejection(request: Request, rejected: weir.RejectedError) -> Response:
    # Any other cause, such as a bad workspace token, is this service's fault.
    if rejected.rpc_code != "invalid_argument":
        raise rejected
    return JSONResponse({"error": {"message": rejected.message}}, 400)
