"""Many devices that share one server: which split option each should take, and how many the server holds."""
