"""Write the descriptor set from which Envoy translates JSON: descriptors.py OUTPUT"""

import sys
from pathlib import Path

from google.protobuf.descriptor_pb2 import FileDescriptorSet

from couponry.v1 import controller_pb2, engine_pb2, sync_pb2

descriptors = FileDescriptorSet()
for module in (engine_pb2, sync_pb2, controller_pb2):  # each after those that it imports
    module.DESCRIPTOR.CopyToProto(descriptors.file.add())
Path(sys.argv[1]).write_bytes(descriptors.SerializeToString())
