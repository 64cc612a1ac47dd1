"""Passwords, tokens and certificates, from their files."""

import ssl
from pathlib import Path

_MAX_SECRET_CHARACTERS = 8192


def client_tls(
    ca_file: Path | None, cert_file: Path | None, key_file: Path | None
) -> ssl.SSLContext:
    """Make a TLS context that verifies the server and its name. Raises `ValueError`."""
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise ValueError(f"cannot load the CA from {ca_file}: {error.strerror}") from None
    if cert_file:
        load_certificate(context, cert_file, key_file)
    elif key_file:
        raise ValueError("a key needs its certificate")
    return context


def load_certificate(context: ssl.SSLContext, cert_file: Path, key_file: Path | None) -> None:
    try:
        # Without a password, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        raise ValueError(
            f"cannot load the certificate {cert_file} with its key, both as unencrypted PEM: "
            f"{error.strerror}"
        ) from None


def read_secret(path: Path) -> str:
    """Read a secret from a file. Its `ValueError` omits the path, which may be the secret."""
    try:
        with path.open(encoding="utf-8-sig") as file:
            secret = file.read(_MAX_SECRET_CHARACTERS + 1).rstrip("\r\n")
    except OSError as error:
        raise ValueError(f"cannot read the file: {error.strerror}") from None
    except UnicodeError:
        raise ValueError("the file is not UTF-8") from None
    if not 0 < len(secret) <= _MAX_SECRET_CHARACTERS:
        raise ValueError(f"the file must hold from 1 to {_MAX_SECRET_CHARACTERS:,} characters")
    return secret
