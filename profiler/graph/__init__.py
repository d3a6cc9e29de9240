"""A model as a graph: its ops and their FLOPs, the layers that those make, and the cuts between layers."""
