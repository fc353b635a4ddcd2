"""The earlier name of the public API. It gives the same objects as `import framefree`."""

from framefree import *  # noqa: F403
from framefree import __all__ as __all__
