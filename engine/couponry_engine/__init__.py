"""The engine: the gRPC server that makes offers."""
