"""List the files in and below a local folder."""

import os
from collections.abc import Callable, Iterator


def walk_files(
    root: str, under: str = "", include_hidden: bool = True, on_skip: Callable[[str, str], None] | None = None
) -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Yield each file below `root`/`under`, in no order, with its path from `root` in forward slashes.

    Symbolic links to folders are followed, but no folder is listed twice, and its real path wins over a link to it.
    `on_skip` gets the path of each folder that is left out, and the reason. Without it, an unreadable folder raises
    `OSError`. A folder that does not exist is empty, and a broken link counts as a file.
    """
    top = os.path.realpath(os.path.join(root, under))
    listed: set[str] = set()
    folders = [(f"{under}/" if under else "", top)]
    links: list[tuple[str, str]] = []
    while folders or links:
        if not folders:
            links.sort(key=lambda link: link[0].split("/"), reverse=True)
            folders.append(links.pop())
        prefix, real_path = folders.pop()
        if real_path in listed or (real_path != top and top.startswith(os.path.join(real_path, ""))):
            if on_skip:
                on_skip(prefix, "is listed under another name" if real_path in listed else "links to a parent folder")
            continue
        listed.add(real_path)
        try:
            with os.scandir(os.path.join(root, prefix)) as entries:
                for entry in entries:
                    if not include_hidden and entry.name.startswith("."):
                        continue
                    if not _is_folder(entry):
                        yield prefix + entry.name, entry
                    elif entry.is_symlink():
                        links.append((f"{prefix}{entry.name}/", os.path.realpath(entry.path)))
                    else:
                        folders.append((f"{prefix}{entry.name}/", os.path.join(real_path, entry.name)))
        except FileNotFoundError:
            continue
        except OSError as error:
            if not on_skip:
                raise
            on_skip(prefix, f"cannot be read ({error.strerror})")


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # A link that leads to itself.
        return False
