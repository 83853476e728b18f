"""Refusing a buffer whose bytes are addresses. Those of plain numbers never get here."""

import re
import sys

_FIELD_NAME = re.compile(r":[^:]*:")
# As in `struct`, PEP 3118 and ctypes. Z before a float is a complex number.
_POINTER = re.compile(r"[OP&Xz]|Z(?![efdg])")


def refuse_pointers(buffer: object, layout: str) -> None:
    exporter = buffer.obj if isinstance(buffer, memoryview) else buffer
    if (
        _POINTER.search(_FIELD_NAME.sub(" ", layout))
        # NumPy gives no layout for dates, nor for strings of any length.
        or (not layout and getattr(getattr(exporter, "dtype", None), "hasobject", False))
        or ("ctypes" in sys.modules and _has_pointer(type(exporter)))
    ):
        raise TypeError(
            f"this {type(buffer).__name__} holds pointers, which mean nothing to another process; "
            'send its values, or use codec="pickle"'
        )


def _has_pointer(kind: type) -> bool:
    """ctypes calls a union or a packed structure bytes."""
    import ctypes

    if issubclass(kind, ctypes.Array):
        return _has_pointer(kind._type_)  # type: ignore[arg-type]
    if issubclass(kind, ctypes.Structure | ctypes.Union):
        fields = [field for base in kind.__mro__ for field in vars(base).get("_fields_", ())]
        return any(_has_pointer(field[1]) for field in fields)
    if issubclass(kind, ctypes._SimpleCData):
        return kind._type_ in "OPzZ"  # type: ignore[attr-defined]
    return issubclass(kind, ctypes._Pointer | ctypes._CFuncPtr)  # type: ignore[attr-defined]
