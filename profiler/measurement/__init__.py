"""What is measured and not counted: times, each encoding's bytes, and quality."""
