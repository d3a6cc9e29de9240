"""The two halves as .pt2 or ONNX files."""
