"""Every use of an interface that JAX, Equinox or Diffrax does not promise to keep. No other module may have one."""

import contextlib
import copy
import inspect
import io
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox.internal
import jax
from equinox._module._flatten import MISSING
from jax._src import compiler, config, core, layout, util
from jax._src.interpreters import partial_eval
from jax._src.lib import _jax, xla_client
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr
from jax.interpreters import ad, batching, mlir

# Equinox's loop: differentiable in reverse with checkpoints, and it updates buffers in place.
while_loop = equinox.internal.while_loop
Tracer = core.Tracer
# These are compared by identity, which a pickled copy would lose. Only newer versions of JAX have the second.
_SINGLETONS = (MISSING, getattr(layout, "AutoLayout", MISSING))


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `grad`, `vmap` or the like."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def known_value_of(leaf: Any) -> Any:
    """The leaf itself, or the value that a tracer stands for if it is known, as under a plain `grad`. Else None."""
    return leaf.to_concrete_value() if isinstance(leaf, Tracer) else leaf


def is_recording() -> bool:
    """Whether a `jit` is recording the operations, even those on values that are known."""
    trace: Any = core.trace_ctx.trace
    while hasattr(trace, "parent_trace") and not isinstance(trace, partial_eval.DynamicJaxprTrace):
        trace = trace.parent_trace
    return not isinstance(trace, core.EvalTrace)


def tracing_settings() -> tuple:
    """JAX's settings that bear on what a trace gives: precision, default device, user contexts and so on."""
    return config.trace_context()


def described_settings() -> str:
    """The same as text that is equal from one process to the next."""
    return repr([part.axis_sizes if isinstance(part, core.AxisEnv) else part for part in tracing_settings()])


def without_source_locations() -> contextlib.AbstractContextManager:
    """JAX records the Python stack of every operation, which slows tracing and lowering, and which we never read.

    This gives them all an empty one. JAX's own switch is for all threads, and breaks what another is compiling.
    """
    return source_info_util.user_context(_jax.Traceback())


def clear_with_jax(cache: Any) -> None:
    """Let `jax.clear_caches` call `cache.cache_clear`."""
    util.register_cache(cache, "jaxepi")


def coordinator_store() -> Any:
    """The key-value store of the coordinator that `jax.distributed` starts."""
    from jax._src.distributed import global_state

    return global_state.client


class Request(NamedTuple):
    """One program on its way to XLA."""

    backend: Any
    module: Any
    devices: Any
    options: Any
    host_callbacks: Any

    def text(self) -> bytes:
        """The program with its constants and options, but without the places in the source that it came from."""
        return self.module.operation.get_asm(binary=True) + self.options.SerializeAsString()

    def compile(self) -> Any:
        return compiler.backend_compile_and_load(*self)

    def serialise(self, executable: Any) -> bytes:
        return self.backend.serialize_executable(executable)


def intercept_compilation(handle: Callable[[Request], Any], extra_options: Mapping[str, str]) -> bool:
    """Give XLA's CPU compiler `extra_options`, and offer each program to `handle`, which may decline with None.

    Nothing public does this: `compiler_options` cannot set XLA's map of extra options, and `XLA_FLAGS` is read only
    once and passes to child processes. The result is false if this JAX compiles in some other way.
    """
    original: Any = getattr(compiler, "compile_or_get_cached", None)
    expected = ["backend", "computation", "devices", "compile_options", "host_callbacks", "executable_devices"]
    if original is None or list(inspect.signature(original).parameters)[: len(expected)] != expected:
        return False

    def compile_or_get_cached(*args: Any, **kwargs: Any) -> Any:
        call = inspect.signature(original).bind(*args, **kwargs)
        backend, module, _, options, callbacks, devices = (call.arguments[name] for name in expected)
        if backend.platform == "cpu":
            options = call.arguments["compile_options"] = _with_extra_options(options, extra_options)
        return handle(Request(backend, module, devices, options, callbacks)) or original(*call.args, **call.kwargs)

    compile_or_get_cached.__wrapped__ = original  # type: ignore[attr-defined]
    compiler.compile_or_get_cached = compile_or_get_cached
    return True


def _with_extra_options(options: Any, extra: Mapping[str, str]) -> Any:
    """Protocol buffers merge when they are joined, and the later entry wins, so the user's own options come last."""
    entries = b"".join(_field(500, _field(1, key.encode()) + _field(2, value.encode())) for key, value in extra.items())
    # CompileOptionsProto.executable_build_options.debug_options.xla_backend_extra_options
    return type(options).ParseFromString(_field(3, _field(3, entries)) + options.SerializeAsString())


def _field(number: int, content: bytes) -> bytes:
    def varint(value: int) -> bytes:
        return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint(value >> 7)

    return varint(number << 3 | 2) + varint(len(content)) + content


def xla_flags() -> bytes:
    """The flags that XLA is using, which need not be those now in the environment."""
    return compiler.get_compile_options(1, 1).SerializeAsString()


def load_executable(content: bytes, backend: Any, devices: Any) -> Any:
    if b"lapack_" in content:
        # JAX finds LAPACK's routines only when it lowers a call of one. Without them the process crashes.
        from jaxlib.cpu import _lapack

        _lapack.initialize()
    return backend.deserialize_executable(content, xla_client.DeviceList(tuple(devices)))


def pickled_call(call: jax.stages.Compiled, name_of: Callable[[Any], Any]) -> bytes:
    """All that it takes to call compiled code, but for the executable and the objects to which `name_of` gives a name.

    It follows `jax.experimental.serialize_executable`, which can leave out neither.
    """
    if call._params.const_args:
        raise pickle.PicklingError("The code takes constants as arguments.")

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> Any:
            if isinstance(part, xla_client.LoadedExecutable):
                return ("executable", [device.id for device in part.local_devices()])
            if isinstance(part, xla_client.Device):
                return ("device", part.id)
            if isinstance(part, xla_client.Client):
                return ("client", None)
            for place, singleton in enumerate(_SINGLETONS):
                if part is singleton:
                    return ("singleton", place)
            return None if (name := name_of(part)) is None else ("named", name)

    file, unloaded = io.BytesIO(), call._executable._unloaded_executable  # type: ignore[attr-defined]
    Pickler(file).dump((unloaded, call.args_info, call.out_tree))
    return file.getvalue()


def unpickled_call(content: bytes, executable: bytes, named: Callable[[Any], Any]) -> jax.stages.Compiled:
    devices = {device.id: device for device in jax.local_devices()}
    client = jax.local_devices()[0].client
    readers = {
        "executable": lambda ids: load_executable(executable, client, map(devices.__getitem__, ids)),
        "device": devices.__getitem__,
        "client": lambda _: client,
        "singleton": _SINGLETONS.__getitem__,
        "named": named,
    }

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: tuple[str, Any]) -> Any:
            return readers[key[0]](key[1])

    unloaded, args_info, out_tree = Unpickler(io.BytesIO(content)).load()
    return jax.stages.Compiled(unloaded.load(), [], args_info, out_tree)


def with_jaxpr(traced: jax.stages.Traced, jaxpr: ClosedJaxpr) -> jax.stages.Traced:
    """The same call of another program, which has the same inputs and outputs."""
    other = copy.copy(traced)
    other._params = traced._params | {"jaxpr": jaxpr}
    return other


def without_dead_code(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return partial_eval.dce_jaxpr(jaxpr, True, instantiate=True)[0]


def uses_last_input(jaxpr: core.Jaxpr) -> bool:
    """Whether any output depends on it."""
    return partial_eval.dce_jaxpr(jaxpr, True)[1][-1]


def linear_primitive(
    name: str, *, apply: Callable, shapes: Callable, jvp: Callable, transpose: Callable, batch: Callable
) -> core.Primitive:
    """A new operation with several results. A tangent of zero reaches `jvp` as None, and `transpose` gets None for each
    operand that the operation is linear in, and must give a cotangent for it.
    """

    def jvp_rule(operands: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
        return jvp(operands, [None if isinstance(x, ad.Zero) else x for x in tangents], **params)

    def transpose_rule(cotangents: Sequence[Any], *operands: Any, **params: Any) -> Any:
        known = [None if ad.is_undefined_primal(x) else x for x in operands]
        return transpose(list(map(ad.instantiate_zeros, cotangents)), known, **params)

    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(apply)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(apply, multiple_results=True))
    ad.primitive_jvps[primitive], ad.primitive_transposes[primitive] = jvp_rule, transpose_rule
    batching.primitive_batchers[primitive] = batch
    return primitive
