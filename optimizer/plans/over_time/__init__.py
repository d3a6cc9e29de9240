"""What a replay found: its schema, its estimates with their intervals, and a row for each request."""
