"""Packs msgpack, and unpacks it within limits, since anyone may have written the bytes."""

from collections.abc import Sized
from typing import NoReturn, TypeVar

import msgpack

from framefree_shared.errors import BadMessage
from framefree_shared.limits import MAX_MESSAGE_BYTES, MAX_MESSAGE_DEPTH, MAX_MESSAGE_ITEMS

_Container = TypeVar("_Container", bound=Sized)


def pack(value: object) -> bytes:
    return bytes(msgpack.packb(value))


def unpack(data: bytes) -> object:
    """Decode msgpack within the protocol's limits, or raise BadMessage. Arrays become tuples."""
    if len(data) > MAX_MESSAGE_BYTES:
        raise BadMessage(f"it has {len(data)} bytes, over the limit of {MAX_MESSAGE_BYTES}")
    budget, containers = MAX_MESSAGE_ITEMS, 0

    # Limits on each container's length are not enough, since nesting multiplies them.
    def spend(container: _Container) -> _Container:
        nonlocal budget, containers
        containers += 1
        budget -= len(container) + 1
        if budget < 0:
            raise ValueError("too many items")
        return container

    try:
        value = msgpack.unpackb(
            data,
            use_list=False,
            max_array_len=1024,
            max_map_len=64,
            list_hook=spend,
            object_hook=spend,
            ext_hook=_refuse_extension,
        )
    except (ValueError, TypeError) as error:
        raise BadMessage("it is not msgpack within this protocol's limits") from error
    if containers > MAX_MESSAGE_DEPTH and _is_too_deep(value):
        raise BadMessage(f"it is nested more than {MAX_MESSAGE_DEPTH} deep")
    return value


def _is_too_deep(value: object) -> bool:
    level = [value]
    for _ in range(MAX_MESSAGE_DEPTH + 1):
        containers = [
            c.values() if type(c) is dict else c for c in level if isinstance(c, tuple | dict)
        ]
        if not containers:
            return False
        level = [item for container in containers for item in container]
    return True


def _refuse_extension(code: int, data: bytes) -> NoReturn:
    raise ValueError("extension type")
