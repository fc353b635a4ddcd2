"""Signatures, messages, turns and records. Bytes in, events out; no sockets."""
