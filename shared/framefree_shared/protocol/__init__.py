"""The protocol's signatures, messages, rules and records. Nothing here opens a socket."""
