"""The one layer that reads and writes: text, YAML and JSON, tables, and the base of every schema."""
