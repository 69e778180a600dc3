"""The files that a plugin runs or reads, as far as its source tells. None of its code is run to find them."""

import ast
import importlib.util
import os
import re
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path
from typing import TypeGuard

from cmbmaster.formats.links import files_below

_IMPORTERS = ("import_module", "__import__")
_PATH_WRITERS = (".open", ".write_text", ".write_bytes", ".touch")
_WRITER = re.compile(r"write_\w+|writeto|touch|save(txt|z|z_compressed|fig)?|to_?(file|csv|hdf)|FileHandler")
_WRITING_MODE = re.compile(r"[wax][bt+]*|r[bt]?\+b?")


def plugin_files(module: str, options: Iterable[str] = ()) -> list[Path]:
    """The files of a plugin's `module` and of the user's modules that it imports, and the files that these name.

    The user's modules are those of the plugin's own package, and any that are not installed. A file is named by a text
    in their source, or among the plugin's `options`.
    """
    package = module.partition(".")[0]
    files: dict[Path, None] = {}
    modules = [module]
    for name in modules:  # the list grows as imports are found
        for dotted, path in _sources(name):
            is_users = dotted.partition(".")[0] == package or not _is_installed(path)
            if path in files or not is_users or dotted.partition(".")[0] == "cmbmaster":
                continue
            files[path] = None
            nodes = _nodes(path)
            parent = dotted if path.stem == "__init__" else dotted.rpartition(".")[0]
            modules += [each for each in dict.fromkeys(_imports(nodes, parent)) if each not in modules]
            files.update(dict.fromkeys(_named(_inputs(nodes, options), path.parent)))
    return list(files)


def _sources(module: str) -> Iterator[tuple[str, Path]]:
    """Yield the name and the file of a `module`, after those of the packages that hold it."""
    dotted, *parts = module.split(".")
    try:
        spec = importlib.util.find_spec(dotted)
    except (ImportError, ValueError):
        return
    while spec:
        if spec.has_location and spec.origin:
            yield dotted, Path(spec.origin)
        if not parts or not spec.submodule_search_locations:
            return
        part = parts.pop(0)
        dotted = f"{dotted}.{part}"
        spec = PathFinder.find_spec(part, list(spec.submodule_search_locations))


def _is_installed(path: Path) -> bool:
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return in_packages or path.is_relative_to(sysconfig.get_path("stdlib"))


def _nodes(path: Path) -> list[ast.AST]:
    """The nodes of a module's syntax tree. A compiled module has none, nor has one that its job will refuse."""
    with suppress(OSError, SyntaxError, ValueError):
        return list(ast.walk(ast.parse(path.read_bytes())))
    return []


def _imports(nodes: list[ast.AST], package: str) -> Iterator[str]:
    """Yield the full name of whatever some `nodes` of a module in `package` import."""
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{origin}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(_IMPORTERS):
            yield from (str(given.value) for given in node.args[:1] if isinstance(given, ast.Constant))


def _inputs(nodes: list[ast.AST], options: Iterable[str]) -> list[str]:
    """The texts in a module's `nodes` and among its `options` that may name a file that it reads.

    Those that it writes to are left out, or each run would look like a change to the next.
    """
    targets = [_written_by(node, nodes) for node in nodes if _writes(node)]
    written = {name for names in targets for name in names}
    if not all(targets):  # it writes where its caller says, which may be in any option
        options = ()
    return [*(name for name in _file_names(nodes) if name not in written), *options]


def _file_names(nodes: Iterable[ast.AST]) -> list[str]:
    """The texts among some `nodes` that have a file's ending, so that no mere word is taken for a file."""
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    return [text for text in texts if os.path.splitext(text)[1]]


def _writes(node: ast.AST) -> TypeGuard[ast.Call]:
    """Whether a node is one of the usual calls that make a file or add to it."""
    if not isinstance(node, ast.Call):
        return False
    function = ast.unparse(node.func).rpartition(".")[2]
    if function not in ("open", "File"):
        return bool(_WRITER.fullmatch(function))
    arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
    return any(isinstance(each, ast.Constant) and _WRITING_MODE.fullmatch(str(each.value)) for each in arguments)


def _written_by(call: ast.Call, nodes: list[ast.AST]) -> list[str]:
    """The names of files in a `call` that writes, and in what the module's `nodes` assign to its target's variables."""
    is_method_of_path = ast.unparse(call.func).endswith(_PATH_WRITERS)
    parts = list(ast.walk(call.func if is_method_of_path or not call.args else call.args[0]))
    variables = {part.id for part in parts if isinstance(part, ast.Name)}
    for node in nodes:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) in variables:
            parts += ast.walk(node.value)
    return _file_names(parts)


def _named(names: list[str], folder: Path) -> Iterator[Path]:
    """Yield the files, and those of the Zarr stores, that have some `names` in the working directory or a `folder`.

    A log is passed over, as the plugin would write it.
    """
    for name in names:
        for start in (Path.cwd(), folder):
            path = start / os.path.expanduser(name)
            if path.suffix == ".zarr" and os.path.isdir(path):
                yield from (file for file, _ in files_below(path) if file.is_file())
            elif path.suffix != ".log" and os.path.isfile(path):
                yield path
