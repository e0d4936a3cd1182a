"""Blocks, diagrams and reports from installed packages, dremsim's own among them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .describe.block import Block
from .describe.diagram import Diagram
from .errors import PluginWarning
from .report.summary import Report

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint


def find_blocks() -> dict[str, type[Block]]:
    """Every installed block by name. An entry point names a block, or a module of them."""

    def blocks(name: str, found: Any) -> dict[str, Any]:
        if not isinstance(found, ModuleType):
            if not _is_block(found):
                raise TypeError(f"{found!r} is not a Block class or a module")
            return {name: found}
        own = [
            n
            for n, v in vars(found).items()
            if _is_block(v) and v.__module__.startswith(found.__name__)
        ]
        members = {n: getattr(found, n) for n in getattr(found, "__all__", own)}
        return {n: member for n, member in members.items() if _is_block(member)}

    return _collect("blocks", blocks)


def find_diagrams() -> dict[str, Callable[..., Diagram]]:
    """Every installed diagram by name, as the function that builds it."""

    def builder(name: str, found: Any) -> dict[str, Any]:
        if not callable(found):
            raise TypeError(f"{found!r} is not a function that returns a Diagram")
        return {name: found}

    return _collect("diagrams", builder)


def find_report(name: str) -> Report | None:
    found = _collect("reports", lambda name, kind: {name: kind()}).get(name) if name else None
    return found if isinstance(found, Report) else None


def _is_block(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Block) and value is not Block


def _collect(group: str, unpack: Callable[[str, Any], dict[str, Any]]) -> dict[str, Any]:
    items: dict[str, Any] = {}
    owners: dict[str, str] = {}
    for package, entry in _entries(f"dremsim.{group}"):
        try:
            found = unpack(entry.name, entry.load())
        except (Exception, SystemExit) as error:
            _warn(
                f"The package {package} offers {entry.name!r} among its {group}, but that fails to "
                f"load and is left out: {error!r}. Repair or uninstall the package."
            )
            continue
        for name, item in found.items():
            if items.setdefault(name, item) is not item:
                _warn(
                    f"The package {package} offers {name!r} among its {group}, but {owners[name]} "
                    f"has that name already. It goes by {package}:{name}."
                )
                items[f"{package}:{name}"] = item
            owners.setdefault(name, package)
    return items


def _entries(group: str) -> Iterator[tuple[str, EntryPoint]]:
    """dremsim's own come first, so that no plugin displaces them."""
    from importlib.metadata import entry_points

    named = [(entry.dist.name if entry.dist else "?", entry) for entry in entry_points(group=group)]
    return iter(sorted(named, key=lambda pair: (pair[0] != "dremsim", pair[0], pair[1].name)))


def _warn(text: str) -> None:
    warnings.warn(text, PluginWarning, stacklevel=4)
