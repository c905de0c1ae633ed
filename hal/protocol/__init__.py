"""Our own bench protocol, at both ends. docs/protocol.md specifies it."""
