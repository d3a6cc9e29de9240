"""What crosses a cut: bytes against accuracy, and what that gains."""
