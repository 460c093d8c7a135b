"""Runs in MLServer's environment: python mlserver_client.py ADDRESS FOLDER

Writes a request for each customer in FOLDER/rows.npy, and MLServer's answers to them.
"""

import sys
from pathlib import Path

import grpc
import numpy as np
from mlserver.grpc import dataplane_pb2, dataplane_pb2_grpc

if __name__ == "__main__":
    folder, answers = Path(sys.argv[2]), []
    channel = grpc.insecure_channel(sys.argv[1], [("grpc.enable_http_proxy", 0)])
    stub = dataplane_pb2_grpc.GRPCInferenceServiceStub(channel)
    for number, rows in enumerate(np.load(folder / "rows.npy")):
        request = dataplane_pb2.ModelInferRequest(
            model_name="reference",
            inputs=[
                {
                    "name": "rows",
                    "datatype": "FP32",
                    "shape": rows.shape,
                    "contents": {"fp32_contents": rows.ravel().tolist()},
                }
            ],
        )
        (folder / f"request{number}").write_bytes(request.SerializeToString())
        answers.append(list(stub.ModelInfer(request, timeout=10).outputs[0].contents.fp32_contents))
    np.save(folder / "answers.npy", answers)
