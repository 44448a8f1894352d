"""Where the record's file lies, as far as SQLite cares."""

from contextlib import suppress
from pathlib import Path, PurePath

_NETWORK_FILE_SYSTEMS = ("nfs", "cifs", "smb", "9p", "fuse.sshfs", "fuse.gvfsd-fuse", "vboxsf")
_MOUNTS = Path("/proc/mounts")


def file_uri(path: PurePath) -> str:
    r"""SQLite refuses a host in a URI, so \\nas\share has to be file:////nas/share."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


def is_on_network(path: PurePath) -> bool:
    """`path` must be resolved, which on Windows turns a mapped drive into its share's name."""
    if path.drive.startswith("\\\\"):
        return True
    kinds = {}
    with suppress(OSError):
        mounts = (line.split() for line in _MOUNTS.read_text(errors="replace").splitlines())
        kinds = {mount[1].replace("\\040", " "): mount[2] for mount in mounts}
    nearest = next((kinds[str(folder)] for folder in path.parents if str(folder) in kinds), "")
    return nearest.startswith(_NETWORK_FILE_SYSTEMS)
