"""Records as bytes: MessagePack by field name, with arrays as little-endian doubles."""

from functools import cache
from typing import Any, TypeVar

import msgspec
import numpy as np

_Record = TypeVar("_Record")
_DOUBLE = np.dtype("<f8")


def _pack_array(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, (value if value.dtype is _DOUBLE else value.astype(_DOUBLE)).tobytes()
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"cannot store a {type(value).__name__}")


def _unpack_array(_: type, packed: Any) -> Any:
    shape, content = packed
    return np.ndarray(shape, _DOUBLE, bytearray(content))


encode = msgspec.msgpack.Encoder(enc_hook=_pack_array).encode


@cache
def _decoder(record: type) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(record, dec_hook=_unpack_array)


def decode(record: type[_Record], content: bytes | memoryview) -> _Record:
    decoded: _Record = _decoder(record).decode(content)  # type: ignore[arg-type]
    return decoded
