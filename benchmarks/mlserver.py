"""MLServer with XGBoost, in an environment of its own. It predicts, and decides nothing."""

import json
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import numpy as np
import xgboost

from benchmarks import load
from benchmarks.graph import reference_booster, reference_city
from tests.support.stack import free_address, wait_until

_ENVIRONMENT = Path(tempfile.gettempdir(), "couponry-peer-mlserver")
_CLIENT = Path(__file__).parent / "peers" / "mlserver_client.py"
# (worker processes, batch size, batch wait in seconds). With 0 workers it predicts in-process.
_SETTINGS = [(0, 0, 0), (0, 16, 0.002), (0, 32, 0.02), (0, 64, 0.005), (1, 32, 0.02)]


def calls_per_second(customers, calls):
    """For each of its settings."""
    _install()
    prices = reference_city().ladder.prices
    rows = np.column_stack([customers.repeat(len(prices), axis=0), np.tile(prices, len(customers))])
    rows = rows.astype(np.float32)
    booster, rates = reference_booster(), {}
    for workers, size, wait in _SETTINGS:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            booster.save_model(folder / "model.ubj")
            np.save(folder / "rows.npy", rows.reshape(len(customers), len(prices), -1))
            label = f"workers {workers}, batch {size}, wait {wait}"
            rates[label] = _run(folder, workers, size, wait, calls)
            answers = np.load(folder / "answers.npy").ravel()
            assert np.allclose(answers, booster.inplace_predict(rows), atol=1e-5)
    return rates


def _install():
    if not (_ENVIRONMENT / "installed").exists():
        venv.create(_ENVIRONMENT, clear=True, symlinks=True)
        pip = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--python", _ENVIRONMENT]
        cpu_build = f"xgboost-cpu=={xgboost.__version__}"
        loop = "uvloop==0.21.0"  # MLServer's worker processes do not start on later releases
        subprocess.run([*pip, "mlserver==1.7.1", loop, "scikit-learn", cpu_build], check=True)
        subprocess.run([*pip, "--no-deps", "mlserver-xgboost==1.7.1"], check=True)
        (_ENVIRONMENT / "installed").touch()


def _run(folder, workers, size, wait, calls):
    address = free_address()
    settings = {
        "host": "127.0.0.1",
        "grpc_port": int(address.rpartition(":")[2]),
        "http_port": int(free_address().rpartition(":")[2]),
        "parallel_workers": workers,
        "debug": False,
        "metrics_endpoint": None,
    }
    model = {
        "name": "reference",
        "implementation": "mlserver_xgboost.XGBoostModel",
        "parameters": {"uri": "./model.ubj"},
        "max_batch_size": size,
        "max_batch_time": wait,
    }
    (folder / "settings.json").write_text(json.dumps(settings))
    (folder / "model-settings.json").write_text(json.dumps(model))
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": folder}
    command = [_ENVIRONMENT / "bin" / "mlserver", "start", folder]
    server = subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, **quiet)
    try:
        client = [_ENVIRONMENT / "bin" / "python", _CLIENT, address, folder]
        wait_until(lambda: subprocess.run(client, **quiet).returncode == 0, 90, every=1)
        messages = [path.read_bytes() for path in sorted(folder.glob("request*"))]
        return load.calls_per_second(
            address, "inference.GRPCInferenceService/ModelInfer", messages, calls
        )
    finally:
        server.terminate()
        server.wait(60)
