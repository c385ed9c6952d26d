"""All that differs between Linux, macOS and Windows."""

import os
import sys


def user_id() -> int:
    """This user, as `os.stat` names a file's owner. On Windows that is 0 for every file."""
    if sys.platform == "win32":
        return 0
    return os.getuid()
