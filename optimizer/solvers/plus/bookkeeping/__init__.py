"""The plan under search: its arrays, the changes that keep them true, and the prices of edge units."""
