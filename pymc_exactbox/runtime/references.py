"""Hand a named tuple from kernel to kernel by its address.

Numba would copy every word of every array's header at each call. With dozens of arrays, that
adds half again to the time that a small box takes.
"""

from typing import Any

from numba import config, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
)


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference({target})")


@register_model(_Reference)
class _Address(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        struct = manager.lookup(reference.target).get_value_type()
        super().__init__(manager, reference, struct.as_pointer())


@infer_getattr
class _FieldType(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return reference.target[reference.target.fields.index(name)]


@lower_getattr_generic(_Reference)
def _load_field(context: Any, builder: Any, reference: _Reference, address: Any, name: str) -> Any:
    position = reference.target.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, address, 0, position))
    if context.enable_nrt:
        context.nrt.incref(builder, reference.target[position], value)
    return value


@intrinsic
def _address(typing_context: Any, fields: Any) -> Any:
    def store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(fields)(fields), store


@intrinsic
def _use(typing_context: Any, fields: Any) -> Any:
    return types.none(fields), lambda context, *_: context.get_dummy_value()


# The same fields, for as long as the calling kernel runs. A reference owns nothing, and numba frees
# an array after the last line that names it, so a kernel that made the arrays ends with `keep`.
by_reference: Any = (lambda fields: fields) if config.DISABLE_JIT else _address
keep: Any = (lambda fields: None) if config.DISABLE_JIT else _use
