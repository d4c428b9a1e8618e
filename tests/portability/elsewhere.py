"""Runs hpwh-daq as on another system: `elsewhere.py SYSTEM < commands.json` prints the outcomes.

"blocked" only takes fcntl and termios away. "windows" also takes away what else Python lacks
there, and imitates its rules for open files, its line ends and the two calls that lock a file.
"""

import builtins
import ctypes
import errno
import importlib
import io
import json
import os
import select
import signal
import socket
import sys
import time
import traceback
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

# From the "Availability" notes of Python's library reference.
UNIX_MODULES = "grp pwd resource pty tty syslog"
UNIX_NAMES = {
    os: "geteuid getuid getgid chown fchown fork openpty ttyname statvfs uname getloadavg nice "
    "sysconf fdatasync mkfifo pread O_DIRECTORY O_NOFOLLOW O_NONBLOCK",
    errno: "EREMOTEIO",
    select: "poll epoll",
    signal: "SIGHUP SIGUSR1 SIGKILL SIGALRM SIGPIPE alarm",
    socket: "AF_UNIX",
    time: "tzset clock_gettime clock_gettime_ns CLOCK_MONOTONIC CLOCK_BOOTTIME",
}


def imitate_windows():
    import_filelock_for_windows()
    # These choose their calls by the system's name, which stays Linux.
    import multiprocessing.connection  # noqa: F401
    import shutil

    import numpy  # noqa: F401

    os.supports_dir_fd.clear()  # which `rmtree` goes by
    importlib.reload(shutil)
    usage = shutil.disk_usage(".")
    shutil.disk_usage = lambda path: usage
    sys.modules.update(dict.fromkeys(UNIX_MODULES.split()))
    for module, names in UNIX_NAMES.items():
        for name in names.split():
            delattr(module, name)
    load_library = ctypes.CDLL
    ctypes.CDLL = lambda name, **rest: load_library(os.fspath(name), **rest)  # None is a TypeError
    sys.addaudithook(refuse_as_windows_does)
    real_fsync, real_open = os.fsync, io.open

    def fsync(descriptor):
        if not Path(f"/proc/self/fd/{descriptor}").lstat().st_mode & 0o200:
            raise OSError(errno.EBADF, "Bad file descriptor")  # not open for writing
        real_fsync(descriptor)

    def open_(file, mode="r", buffering=-1, encoding=None, errors=None, newline=None, **rest):
        if "b" not in mode:
            encoding = "cp1252" if encoding in (None, "locale") else encoding
            newline = "\r\n" if newline is None and "r" not in mode else newline
        return real_open(file, mode, buffering, encoding, errors, newline, **rest)

    os.fsync, io.open, builtins.open = fsync, open_, open_
    sys.stdout.reconfigure(encoding="cp1252", newline="\r\n")


def refuse_as_windows_does(event, args):
    if event in ("os.rename", "os.remove"):
        held = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
        for path in args[: 2 if event == "os.rename" else 1]:
            if os.path.realpath(path) in held:
                raise PermissionError(errno.EACCES, "It is used by another process", path)


def import_filelock_for_windows():
    """Its Windows code, on a kernel32 whose LockFileEx is flock."""
    flock, library = ctypes.CDLL(None).flock, mock.MagicMock()
    library.LockFileEx.side_effect = lambda handle, *_: flock(handle, 2 | 4) == 0
    library.UnlockFileEx.side_effect = lambda handle, *_: flock(handle, 8) == 0
    ctypes.WinDLL = lambda *_, **__: library
    ctypes.get_last_error = lambda: 33  # ERROR_LOCK_VIOLATION
    sys.modules["msvcrt"] = SimpleNamespace(get_osfhandle=lambda descriptor: descriptor)
    with mock.patch("sys.platform", "win32"):
        from filelock import lock_descriptor

    del sys.modules["msvcrt"]
    with Path(__file__).open("rb") as file:
        assert lock_descriptor(file.fileno()) and library.LockFileEx.called


def outcome(args):
    from hpwh_daq.cli.app import main

    status = None
    with Path("out").open("w+b") as out, mock.patch("sys.stderr", io.StringIO()) as err:
        os.dup2(out.fileno(), 1)
        try:
            main(args)
        except SystemExit as ended:
            status = ended.code or 0
        except Exception:
            traceback.print_exc()
        sys.stdout.flush()
    return {"status": status, "out": Path("out").read_bytes().decode(), "err": err.getvalue()}


if __name__ == "__main__":
    sys.modules.update(fcntl=None, termios=None)
    if sys.argv[1] == "windows":
        imitate_windows()
    report = os.dup(1)
    outcomes = {line: outcome(line.split()) for line in json.load(sys.stdin)}
    with os.fdopen(report, "wb") as file:
        file.write(json.dumps(outcomes).encode())
