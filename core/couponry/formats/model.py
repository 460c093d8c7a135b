"""A bundle's graph on ONNX Runtime: packed features in, curves out."""

import numpy as np
import onnxruntime

from couponry.arrays import Floats
from couponry.errors import InputError
from couponry.formats.bundle import GRAPH, Bundle

INPUT, CURVE, RAW_CURVE = "features", "curve", "raw_curve"
_BLOCK = 2048  # rows at a time, since the projection takes rows × prices² of memory


class Model:
    """A loaded and warmed graph. It keeps no copy of the bundle's bytes."""

    def __init__(self, bundle: Bundle, threads: int = 1) -> None:
        self.version, self.ladder, self.schema = bundle.version, bundle.ladder, bundle.schema
        # The default pool is sized from the host's cores and spins, which gets a pod throttled.
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.inter_op_num_threads = 1
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.log_severity_level = 4
        try:
            self._session = onnxruntime.InferenceSession(
                bundle.files[GRAPH], options, providers=["CPUExecutionProvider"]
            )
            blank = np.full((2, len(self.schema.features)), np.nan, np.float32)
            answers = self.curves(blank), self.curves(blank, projected=False)
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise InputError(f"the graph of bundle {self.version} does not run: {error}") from error
        for curves in answers:
            if curves.shape != (2, len(self.ladder)) or not ((curves >= 0) & (curves <= 1)).all():
                raise InputError(
                    f"the graph of bundle {self.version} does not return a conversion per price"
                )

    def curves(self, features: Floats, projected: bool = True) -> Floats:
        """One curve per row of float32 `features`; `projected=False` skips the projection."""
        if len(features) > _BLOCK:
            starts = range(0, len(features), _BLOCK)
            return np.concatenate(
                [self.curves(features[s : s + _BLOCK], projected) for s in starts]
            )
        output = CURVE if projected else RAW_CURVE
        curves: Floats = self._session.run([output], {INPUT: features})[0]
        return curves
