"""A finished run as one ONNX file. Importing a module here needs the extra `onnx`."""
