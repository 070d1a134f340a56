"""A fitted model as a graph of plain operations, and that graph as SQL or ONNX."""
