"""The built-in drivers of mounts, filters, time taggers and polarisation controllers.

Each is a blocking class with the methods that `bench/devices.py` gives for its kind, and is listed
in `bench/kinds.py`. Its constructor takes the keys of its table in node.toml, and refuses a device
of the wrong model. Devices ignore requests and stop short, so a driver reads back what it has set,
and tries again. Its DeviceError has no full stop, as it becomes part of a longer sentence.
"""
