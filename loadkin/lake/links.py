"""Walking a local folder through its symbolic links."""

import errno
import os
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path


def walk(root: str, folder: str, wanted: Callable[[str], bool]) -> Iterator[str]:
    """Below `root`, the path of each wanted file in the folder, and of each link or folder that cannot be followed.

    A file comes once, under the path with the fewest links, so a loop ends and a shortcut adds nothing.
    """
    top, seen = Path(root, folder).resolve(), set()
    above = {*top.parents, *(Path(root).resolve() / folder).parents}  # These hold the lake's own tables.
    waiting = deque([(folder, top)] if top.is_dir() else [])
    while waiting:
        path, real = waiting.popleft()
        if str(real) in seen:
            continue
        seen.add(str(real))
        if os.path.isfile(real) or real in above:
            yield from filter(wanted, [path])
            continue
        try:
            with os.scandir(real) as entries:
                children = sorted(
                    (entry.name, entry.is_symlink(), entry.is_file(follow_symlinks=False)) for entry in entries
                )
        except NotADirectoryError:  # A pipe or a device, which reading might wait on for ever.
            continue
        except OSError:
            if os.path.lexists(Path(root, path)):  # Else it was removed meanwhile.
                yield from filter(wanted, [path])
            continue
        for name, is_link, is_file in children:
            child = f"{path}/{name}"
            if is_file:  # As nearly all of a large inbox are, so they take a shorter way.
                if wanted(child) and (file := f"{real}{os.sep}{name}") not in seen:
                    seen.add(file)
                    yield child
            elif wanted(child) or (wanted(f"{child}/file") and os.path.isdir(real / name)):
                if is_link:
                    waiting.append((child, Path(os.path.realpath(real / name))))
                else:
                    waiting.appendleft((child, real / name))


def check_link(path: str) -> None:
    """Says what is wrong with a link that leads to no file, which the system's own error does not."""
    if os.path.islink(path) and not os.path.isfile(path):
        link = f'it is a link to "{os.readlink(path)}"'
        if not os.path.exists(path):
            raise FileNotFoundError(errno.ENOENT, f"{link}, which leads nowhere")
        if Path(path).resolve() in Path(path).parent.resolve().parents:
            raise IsADirectoryError(errno.EISDIR, f"{link}, which holds the link itself")
