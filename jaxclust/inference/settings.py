"""The numbers and names that a trial's Python code uses, which no version of JAX changes.

A checkpoint keeps these, so how a value is summarised must stay as it is. Later releases may find
more or fewer of them: only those that both sides name are compared.
"""

import dis
import functools
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxclust.inference.programs import is_key

_LITERALS = "the set of decimal numbers in its code"
_LIBRARIES = ("jax", "jaxclust", "numpy")
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_DEEPEST = 8
_LONGEST = 64  # items of a list that are looked at


def settings_of(trial: Any) -> dict[str, Any]:
    """Summaries, by name, of the values that the trial and the user's functions in it refer to."""
    survey = _Survey()
    survey.visit("trial", trial, frozenset(), 0, own=True)
    return survey.found | {_LITERALS: sorted(survey.literals)}


def first_change(before: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """A setting of both that differs by more than rounding, in words."""
    for name in sorted(before.keys() & now.keys()):
        old, new = before[name], now[name]
        if old != new and not _nearly_equal(old, new):
            numbers = isinstance(old, int | float) and isinstance(new, int | float)
            return f"{name} was {old} and is {new}" if numbers else f"{name} has changed"
    return None


def _nearly_equal(old: Any, new: Any) -> bool:
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_nearly_equal, old, new))
    floats = isinstance(old, int | float) and isinstance(new, float)
    return floats and abs(old - new) <= 1e-6 * abs(new)


def _summary(value: Any) -> Any:
    """A value for JSON, or None if this is not plain data."""
    if isinstance(value, str):
        return hashlib.sha256(value.encode(errors="replace")).hexdigest()[:16]
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array) and is_key(value):
        value = jax.random.key_data(value)
    if not isinstance(value, int | float | np.ndarray | np.generic | jax.Array):
        return None
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        return None
    if array.ndim == 0:
        return array.item() if np.isfinite(array) else str(float(array))
    values = np.nan_to_num(array.astype(float).ravel(), posinf=0, neginf=0) / max(array.size, 1)
    # Sums of positive terms, so that a relative tolerance suits them.
    sizes = np.abs(values)
    sums = sizes.sum(), values.clip(0).sum(), (sizes * np.linspace(0, 1, array.size)).sum()
    return [float(array.size), *map(float, sums)]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        yield instruction
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)


def _flat(constant: Any) -> Iterator[Any]:
    if isinstance(constant, tuple | frozenset):
        for item in constant:
            yield from _flat(item)
    else:
        yield constant


class _Survey:
    def __init__(self) -> None:
        self.found: dict[str, Any] = {}
        self.literals: set[float] = set()
        self.functions: set[Any] = set()
        self.packages: set[str] = set()

    def _is_users(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        path = getattr(sys.modules.get(package), "__file__", None) or ""
        foreign = package in sys.builtin_module_names or path.startswith(_INSTALLED)
        return package not in _LIBRARIES and (package in self.packages or not foreign)

    def visit(
        self, name: str, value: Any, words: frozenset[str], depth: int, own: bool = False
    ) -> None:
        """Note a value. Of its keys and attributes, only the `words` of the code that uses it."""
        parts: Mapping[Any, Any] = {}
        if depth > _DEEPEST or isinstance(value, type):
            return
        if (summary := _summary(value)) is not None:
            self.found.setdefault(name, summary)
        elif isinstance(value, functools.partial):
            self.visit(name, value.func, words, depth + 1, own)
            parts = dict(enumerate(value.args)) | value.keywords
        elif isinstance(value, MethodType) and isinstance(value.__func__, FunctionType):
            words = self._function(value.__func__, depth, own)
            self.visit(name, value.__self__, words, depth + 1)
        elif isinstance(value, FunctionType):
            self._function(value, depth, own)
        elif isinstance(value, list | tuple):
            parts = dict(enumerate(value[:_LONGEST]))
        elif isinstance(value, dict):
            parts = {key: item for key, item in value.items() if key in words}
        elif not isinstance(value, ModuleType) or self._is_users(value.__name__):
            if isinstance(call := inspect.getattr_static(value, "__call__", None), FunctionType):
                words |= self._function(call, depth, own)
            attributes = getattr(value, "__dict__", {})
            parts = {key: item for key, item in attributes.items() if key in words}
        if callable(value) and "__wrapped__" in getattr(value, "__dict__", {}):  # by jit, say
            self.visit(name, value.__wrapped__, words, depth + 1, own)
        for key, item in parts.items():
            self.visit(f"{name}.{key}", item, words, depth + 1)

    def _function(self, function: FunctionType, depth: int, own: bool) -> frozenset[str]:
        """Note what a user's function refers to, and return the words in its code."""
        module = function.__globals__.get("__name__") or ""
        if own:
            self.packages.add(module.partition(".")[0])
        if not self._is_users(module):
            return frozenset()
        code = function.__code__
        steps = list(_instructions(code))
        atoms = [atom for step in steps for atom in _flat(step.argval)]
        words = frozenset(atom for atom in atoms if isinstance(atom, str))
        if function in self.functions:
            return words
        self.functions.add(function)
        self.literals.update(a for a in atoms if isinstance(a, float) and np.isfinite(a))
        used = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
        values = {name: function.__globals__[name] for name in used & function.__globals__.keys()}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                values[name] = cell.cell_contents
            except ValueError:  # not yet assigned
                continue
        arguments = code.co_varnames[: code.co_argcount]
        values.update(zip(arguments[::-1], (function.__defaults__ or ())[::-1], strict=False))
        for name, value in sorted((values | (function.__kwdefaults__ or {})).items()):
            self.visit(name, value, words, depth + 1)
        return words
