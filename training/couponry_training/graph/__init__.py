"""The ONNX graph: one row per customer in, the finished curve out."""
