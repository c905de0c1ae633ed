"""`bms check-bench`: whether a bench's firmware keeps the protocol of docs/protocol.md."""
