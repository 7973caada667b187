"""Certificates from the `openssl` command. Each has its key beside it."""

import ssl
from collections.abc import Iterable
from pathlib import Path

from tests.support.commands import Argument, run


def key_of(certificate: Path) -> Path:
    return certificate.with_suffix(".key")


def _certify(path: Path, *extensions: str, issuer: Path | None = None) -> Path:
    # The system's own file would add extensions.
    config = path.with_suffix(".cnf")
    config.write_text("[req]\ndistinguished_name = dn\n[dn]\n")
    command: list[Argument] = [
        "openssl",
        "req",
        "-x509",
        "-config",
        config,
        "-nodes",
        "-days",
        "30",
    ]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-subj", f"/CN={path.stem}"]
    command += ["-out", path, "-keyout", key_of(path)]
    if issuer:
        command += ["-CA", issuer, "-CAkey", key_of(issuer)]
    for extension in extensions:
        command += ["-addext", extension]
    run(*command)
    return path


def make_authority(path: Path) -> Path:
    return _certify(path, "basicConstraints=critical,CA:TRUE", "keyUsage=critical,keyCertSign")


def make_certificate(path: Path, hosts: Iterable[str] = (), issuer: Path | None = None) -> Path:
    """A server's, for these host names or else for 127.0.0.1. With no issuer it signs itself."""
    names = ",".join(f"DNS:{host}" for host in hosts) or "IP:127.0.0.1"
    extensions = (f"subjectAltName={names}", "basicConstraints=critical,CA:FALSE")
    return _certify(path, *extensions, issuer=issuer)


def server_context(certificate: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key_of(certificate))
    return context
