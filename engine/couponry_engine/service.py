"""EngineService: converts and delegates."""

from couponry.errors import InputError, Unavailable
from couponry.limits import MAX_BATCH
from couponry.serving.access import Access
from couponry.serving.rpc import Context, rpc, status_of
from couponry.v1 import engine_pb2 as pb
from couponry.v1.engine_pb2_grpc import EngineServiceServicer
from couponry_engine.batcher import Batcher
from couponry_engine.grants import batch_response, response
from couponry_engine.state import State


class EngineService(EngineServiceServicer):
    def __init__(self, access: Access, state: State, batcher: Batcher) -> None:
        self.access, self._state, self._batcher = access, state, batcher

    @rpc("backend")
    async def Allocate(self, request: pb.AllocateRequest, context: Context) -> pb.AllocateResponse:
        (answer,) = await self._batcher.submit([request], context.time_remaining())
        if isinstance(answer, Exception):
            raise answer
        return response(answer)

    @rpc("backend")
    async def AllocateBatch(
        self, request: pb.AllocateBatchRequest, context: Context
    ) -> pb.AllocateBatchResponse:
        if len(request.requests) > MAX_BATCH:
            raise InputError(
                f"a batch holds at most {MAX_BATCH} requests, not {len(request.requests)}"
            )
        answers = await self._batcher.submit(request.requests, context.time_remaining())
        # Clients and proxies move on to another replica only when the call itself fails.
        if isinstance(first := next(iter(answers), None), Unavailable) and all(
            isinstance(answer, Unavailable) for answer in answers
        ):
            raise first
        return batch_response(answers, _row_error)

    @rpc("backend", "operator")
    async def DescribeCity(
        self, request: pb.DescribeCityRequest, context: Context
    ) -> pb.DescribeCityResponse:
        return self._state.city(request.city).describe()


def _row_error(error: Exception) -> pb.Error:
    code, message = status_of(error, "AllocateBatch")
    return pb.Error(code=code.value[0], message=message)
