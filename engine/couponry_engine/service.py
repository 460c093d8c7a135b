"""EngineService: converts and delegates."""

from couponry.errors import InputError, Unavailable
from couponry.limits import MAX_BATCH
from couponry.serving.access import Access
from couponry.serving.rpc import Context, rpc, status_of
from couponry.v1 import engine_pb2 as pb
from couponry.v1.engine_pb2_grpc import EngineServiceServicer
from couponry_engine.batcher import Batcher
from couponry_engine.grants import write_offer
from couponry_engine.state import State


class EngineService(EngineServiceServicer):
    def __init__(self, access: Access, state: State, batcher: Batcher) -> None:
        self.access, self._state, self._batcher = access, state, batcher

    @rpc("backend")
    async def Allocate(self, request: pb.AllocateRequest, context: Context) -> pb.AllocateResponse:
        (answer,) = await self._batcher.submit([request], context.time_remaining())
        if isinstance(answer, Exception):
            raise answer
        response = pb.AllocateResponse()
        write_offer(response.offer, answer)
        return response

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
        response = pb.AllocateBatchResponse()
        add = response.results.add
        for answer in answers:
            if isinstance(answer, Exception):
                code, message = status_of(answer, "AllocateBatch")
                add(error=pb.Error(code=code.value[0], message=message))
            else:
                write_offer(add().offer, answer)
        return response

    @rpc("backend", "operator")
    async def DescribeCity(
        self, request: pb.DescribeCityRequest, context: Context
    ) -> pb.DescribeCityResponse:
        return self._state.city(request.city).describe()
