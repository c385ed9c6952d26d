"""A digest of the package's source, which tells apart two copies with one version number."""

import hashlib
from pathlib import Path


def package_digest(package: Path) -> str:
    """Return a short digest of the names and the contents of all source files under `package`.

    A wheel and a checkout of the same code have the same digest on every operating system. So the
    names are spelled with forward slashes and sorted as text, since Windows sorts paths without
    regard to case. The line ends are left out, since Git on Windows changes them.
    """
    files = {path.relative_to(package).as_posix(): path for path in package.rglob("*.*")}
    digest = hashlib.sha256()
    for name in sorted(files):
        if _is_source(name, files[name]):
            text = b"\n".join(files[name].read_bytes().splitlines())
            digest.update(f"{name} {len(text)}\n".encode() + text)
    return digest.hexdigest()[:8]


def _is_source(name: str, path: Path) -> bool:
    """Return whether a file is a module, or a table of data beside modules.

    This leaves out compiled code, the hidden files of editors and file managers, and the folders
    of example workflows and cluster files, which only a wheel has inside the package.
    """
    if any(part.startswith(".") for part in name.split("/")):
        return False
    if path.suffix == ".toml":
        return path.with_name("__init__.py").exists()
    return path.suffix == ".py"
