"""The server that a user would write without us: `litserve_peer.py MODEL.onnx PORT BATCH TIMEOUT_S`."""

import sys
from typing import Annotated, Any

import litserve
import numpy as np
import onnxruntime
import safetensors.numpy
from fastapi import Body, Response


def one_thread(model: str) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(model, options)


class Peer(litserve.LitAPI):
    def setup(self, device: str) -> None:
        self.session = one_thread(sys.argv[1])

    def decode_request(self, request: Annotated[bytes, Body(media_type="application/octet-stream")]) -> np.ndarray:
        return safetensors.numpy.load(request)["0"]

    def batch(self, inputs: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(inputs)

    def predict(self, pixels: np.ndarray) -> list[np.ndarray]:
        return self.session.run(None, {"pixels": pixels})

    def unbatch(self, outputs: list[np.ndarray]) -> list[list[np.ndarray]]:
        return [[row[None] for row in rows] for rows in zip(*outputs, strict=True)]

    def encode_response(self, outputs: list[np.ndarray]) -> Response:
        return Response(safetensors.numpy.save({str(index): array for index, array in enumerate(outputs)}))


if __name__ == "__main__":
    port, batch, timeout_s = sys.argv[2:]
    server = litserve.LitServer(
        Peer(max_batch_size=int(batch), batch_timeout=0.001 * (batch != "1")), "cpu", timeout=float(timeout_s)
    )
    server.run("127.0.0.1", port, log_level="critical", generate_client_file=False)
