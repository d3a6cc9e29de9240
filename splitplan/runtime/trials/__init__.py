"""`run --devices`: one process plays a fleet against a real server."""
