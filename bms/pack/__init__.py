"""The pack manager, each of its functions in a class of its own."""
