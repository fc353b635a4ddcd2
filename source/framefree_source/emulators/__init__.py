"""Emulated mounts and controllers, which the real drivers open as serial ports.

Each is a `terminal` that speaks its maker's protocol on a pseudo-terminal, and now and then ignores
a request, stops short or splits a reply. It shares no code with its driver, so that each tests the
other. The `rig` passes a device's true position, not the reported one, on to the light.
"""
