"""The version of a module's code: a hash of its syntax tree, of those of all that it imports, and of their data files.

Comments, docstrings and formatting do not count. Nothing is imported to find it, so PyTorch stays unloaded.
"""

import ast
import contextlib
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cache
from importlib.util import cache_from_source, find_spec, resolve_name
from pathlib import Path

from loadkin.fingerprint import digest, fingerprint

_LIBRARY = "loadkin"
# A stage fingerprints the values of the settings that it uses, so another stage's new setting need not disturb it.
_SETTINGS = "loadkin.settings"
_NOT_DATA = (".py", ".pyc", ".pyi", ".md", ".typed", "~")


@dataclass(frozen=True)
class _ParsedModule:
    digest: str
    imports: list[str]
    """What may be modules. For `from a import b` they are `a` and `a.b`."""


@cache
def code_version(*modules: str) -> str:
    """Imports are followed within Loadkin and within the packages of these modules, also those inside functions."""
    files = source_files(*modules)
    code = {module: _source(file, module).digest for module, file in files.items()}
    # A module that is in no package may lie among all that is installed, and has no data of its own.
    folders = {file.parent for module, file in files.items() if _package_of(file, module)}
    return fingerprint(code, sorted(digests for folder in folders if (digests := _data_digests(folder))))


@cache
def library_version() -> str:
    """Returns a hash of all the library's code, settings included, and of the data and weights that it ships."""
    root = Path(__file__).parent
    files = {".".join((_LIBRARY, *file.relative_to(root).with_suffix("").parts)): file for file in root.rglob("*.py")}
    modules = {name.removesuffix(".__init__"): file for name, file in files.items()}
    data = [_data_digests(folder) for folder in sorted({file.parent for file in files.values()})]
    return fingerprint({module: _source(file, module).digest for module, file in modules.items()}, data)


def source_files(*modules: str) -> dict[str, Path]:
    """The file of each module that goes into their version."""
    packages = {_LIBRARY, *(module.partition(".")[0] for module in modules)}
    files: dict[str, Path] = {}
    waiting = list(modules)
    while waiting:
        module = waiting.pop()
        if module in files or module.partition(".")[0] not in packages or f"{module}.".startswith(f"{_SETTINGS}."):
            continue
        if file := _file_of(module):
            files[module] = file
            waiting += _source(file, module).imports
    return files


@cache
def _file_of(module: str) -> Path | None:
    top, *below = module.split(".")
    try:
        spec = find_spec(top)  # For a name with no dot, this imports nothing.
    except ValueError:  # A module that was made in memory, as a notebook's is.
        return None
    if spec is None or not spec.submodule_search_locations:
        return Path(spec.origin) if spec and spec.origin and spec.origin.endswith(".py") and not below else None
    paths = [Path(folder, *below) for folder in spec.submodule_search_locations]
    files = (file for path in paths for file in (path / "__init__.py", path.with_name(f"{path.name}.py")))
    return next((file for file in files if file.is_file()), None)


def _package_of(file: Path, module: str) -> str:
    return module if file.name == "__init__.py" else module.rpartition(".")[0]


@cache
def _source(file: Path, module: str) -> _ParsedModule:
    """Parsing the whole library takes most of a second, so each file's result is kept in a `__pycache__`.

    That folder lies beside the package. Inside, the files would outlive `pip uninstall` as an empty package of the same
    name, which hides an editable install.
    """
    beside = file.parents[module.count(".") + (file.name == "__init__.py")] / f"{module}.py"
    content, kept = file.read_bytes(), Path(cache_from_source(str(beside))).with_suffix(".version")
    key = digest(module.encode() + content + _hashing_code())
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return _ParsedModule(**json.loads(kept.read_bytes())[key])
    source = _parse(content, _package_of(file, module))
    with contextlib.suppress(OSError):  # It is only a cache.
        kept.parent.mkdir(exist_ok=True)
        kept.write_text(json.dumps({key: asdict(source)}))
    return source


@cache
def _hashing_code() -> bytes:
    return Path(__file__).read_bytes()


def _parse(content: bytes, package: str) -> _ParsedModule:
    """Unlike `ast.dump` it leaves out empty fields, which newer Pythons add."""
    words: list[str] = []
    imports: set[str] = set()

    def visit(node: ast.AST) -> None:
        if isinstance(node, ast.Import):
            imports.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            imports.update([origin, *(f"{origin}.{alias.name}" for alias in node.names)])
        words.append(type(node).__name__)
        for field in node._fields:
            value = getattr(node, field, None)
            if value is None or value == []:
                continue
            words.append(field)
            for item in value if isinstance(value, list) else (value,):
                if not isinstance(item, ast.AST):
                    words.append(ascii(item))
                elif not _never_runs(item):
                    visit(item)
        words.append(")")

    visit(ast.parse(content))
    return _ParsedModule(digest(" ".join(words).encode()), sorted(imports))


def _never_runs(node: ast.AST) -> bool:
    """A docstring, or what only a type checker sees."""
    if isinstance(node, ast.If):
        return isinstance(node.test, ast.Name) and node.test.id == "TYPE_CHECKING" and not node.orelse
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


@cache
def _data_digests(folder: Path) -> list[tuple[str, str]]:
    return [(file.relative_to(folder).as_posix(), digest(file.read_bytes())) for file in _data_files(folder)]


def _data_files(folder: Path) -> Iterator[Path]:
    """Yields the data files beside a package's modules, and in its folders that hold no modules of their own."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "__")) or path.name.endswith(_NOT_DATA):
            continue
        if path.is_file():
            yield path
        elif all(file.name == "__init__.py" for file in path.rglob("*.py")) and not _has_code(path / "__init__.py"):
            yield from _data_files(path)


def _has_code(file: Path) -> bool:
    return file.is_file() and not all(map(_never_runs, ast.parse(file.read_bytes()).body))
