"""Marks and checks for tests of what a system may lack."""

import os
import socket

import pytest


def _has_ipv6():
    try:
        with socket.create_server(("::1", 0), family=socket.AF_INET6):
            return True
    except OSError:
        return False


needs_ipv6 = pytest.mark.skipif(not _has_ipv6(), reason="needs IPv6 on loopback")
needs_modes = pytest.mark.skipif(os.name != "posix", reason="needs POSIX file modes")
needs_shell = pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")
needs_signals = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
needs_symlinks = pytest.mark.skipif(os.name != "posix", reason="on Windows a symbolic link takes a privilege")


def assert_private(*paths):
    """Each exists and, where files have modes, is its owner's alone."""
    modes = {path: path.stat().st_mode for path in paths}
    assert os.name != "posix" or not any(mode & 0o077 for mode in modes.values()), modes
