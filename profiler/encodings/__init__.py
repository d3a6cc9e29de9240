"""Codecs in torch, and the packers that turn their output into bytes. `profiler.codec_registry` names them."""
