"""The disk cache of compiled loops. Whatever is wrong with it costs a compilation and no more.

Numba's own raises on a damaged file or a full disk, and looks for changes only in a loop's file,
though the loops that it calls and the constants that it reads are compiled into it.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.base import BaseContext
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher


def _instructions(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _ingredients(value: object, seen: set[FunctionType]) -> Iterator[object]:
    """All that is compiled into a loop that refers to this value, as it stands in memory."""
    if isinstance(value, Dispatcher):
        options = value.targetoptions.items()
        yield [(name, sorted(v) if isinstance(v, set) else v) for name, v in sorted(options)]
        value = value.py_func
    if isinstance(value, FunctionType):
        yield value.__qualname__
        if value not in seen:
            seen.add(value)
            for part in _parts(value):
                yield from _ingredients(part, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, numba.types.ExternalFunction):
        yield value.symbol, value.sig
    else:
        yield value.__name__ if isinstance(value, ModuleType) else value


def _parts(function: FunctionType) -> Iterator[object]:
    """A function's code, and every value that it takes from outside."""
    codes = list(_instructions(function.__code__))
    for code in codes:
        constants = [each for each in code.co_consts if not isinstance(each, CodeType)]
        yield code.co_code, code.co_names, code.co_varnames, constants
    yield from function.__defaults__ or ()
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    names = sorted({name for code in codes for name in code.co_names})
    package, scopes = function.__module__.partition(".")[0], [function.__globals__]
    for scope in scopes:
        for value in (scope[name] for name in names if name in scope):
            yield value
            own = isinstance(value, ModuleType) and value.__name__.partition(".")[0] == package
            if own and not any(vars(value) is known for known in scopes):
                scopes.append(vars(value))


class LoopCache(caching.NullCache):
    """A file for each signature: a checksum, then the machine code.

    The checksum also covers all that went into the code, so a damaged file and an outdated one fail
    the same test. Nothing is read or worked out until the loop is first called.
    """

    #: The loops that this process compiled but could not save.
    unsaved: set[Dispatcher] = set()

    def __init__(self, loop: Dispatcher) -> None:
        self.loop = loop

    @cached_property
    def _format(self) -> caching.CompileResultCacheImpl:
        """Numba's choice of folder, and its way to store code. It raises if none is writable."""
        return caching.CompileResultCacheImpl(self.loop.py_func)

    @cached_property
    def _recipe(self) -> bytes:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        return repr([versions, *_ingredients(self.loop, set())]).encode()

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._recipe + content).digest()

    def _path(self, signature: object, codegen: Codegen) -> Path:
        variant = repr((signature, codegen.magic_tuple(), sys.implementation.cache_tag))
        function = self.loop.py_func
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        ending = hashlib.sha256(variant.encode()).hexdigest()[:16]
        return Path(self._format.locator.get_cache_path(), f"{name}-{ending}.nbc")

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        context.refresh()
        with suppress(Exception):
            stored = self._path(signature, context.codegen()).read_bytes()
            length = hashlib.sha256().digest_size
            if stored[:length] == self._checksum(stored[length:]):
                made_for, code = pickle.loads(stored[length:])
                if made_for == signature:
                    return self._format.rebuild(context, code)
        return None

    def save_overload(self, signature: object, result: CompileResult) -> None:
        try:
            if not self._format.check_cachable(result):
                return
            content = serialize.dumps((signature, self._format.reduce(result)))
            path = self._path(signature, result.codegen)
            draft = path.with_suffix(f".{uuid.uuid4().hex[:16]}")  # others may be reading the file
            self._format.locator.ensure_cache_path()
            try:
                draft.write_bytes(self._checksum(content) + content)
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)
        except Exception:
            self.unsaved.add(self.loop)
