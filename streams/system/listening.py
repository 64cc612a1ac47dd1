"""A server's socket, opened before the server so that a fault is one clear message."""

import socket

from streams.errors import InputError


def listener(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        raise InputError(f"cannot listen on {host}:{port}: {error.strerror}") from None


def address_of(host: str, bound: socket.socket) -> str:
    return f"{f'[{host}]' if ':' in host else host}:{bound.getsockname()[1]}"
