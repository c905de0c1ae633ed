"""One run: building it, its loop, what drives it, and shutting it down."""
