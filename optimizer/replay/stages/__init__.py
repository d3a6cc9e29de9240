"""Requests, the engine that takes them through a row of stages, and the kinds of stage."""
