"""A grpc.aio handler that does nothing, on uvloop: python noop.py ADDRESS"""

import sys

import grpc
import uvloop


async def nothing(request, context):
    return b""


async def main():
    server = grpc.aio.server()
    handlers = {"Allocate": grpc.unary_unary_rpc_method_handler(nothing)}
    service = grpc.method_handlers_generic_handler("couponry.v1.EngineService", handlers)
    server.add_generic_rpc_handlers([service])
    server.add_insecure_port(sys.argv[1])
    await server.start()
    await server.wait_for_termination(timeout=900)


if __name__ == "__main__":
    uvloop.run(main())
