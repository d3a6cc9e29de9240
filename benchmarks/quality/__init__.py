"""How good the plans and their bounds are."""
