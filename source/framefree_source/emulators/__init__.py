"""Devices that speak their makers' protocols on pseudo-terminals, and misbehave as real ones do."""
