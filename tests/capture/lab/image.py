"""What a pod's image would hold, in a folder that every user can read.

The checkout and Python itself may lie in a private home folder, so they are mounted here.
"""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

from lab.network import HOSTS, run
from support.process import SUITE
from support.proxy import BINARY


class Image:
    def __init__(self, folder):
        folder.chmod(0o755)
        self.folder = folder
        self.binary = folder / "fuseline"
        shutil.copyfile(BINARY, self.binary)
        self.binary.chmod(0o755)

        home, packages, self.tests = folder / "python", folder / "packages", folder / "tests"
        self.mounts = {
            home: sys.base_prefix,
            packages: sysconfig.get_path("purelib"),
            self.tests: SUITE.parent,
        }
        for target in self.mounts:
            target.mkdir()
        self.python = home / Path(sys.executable).resolve().relative_to(
            Path(sys.base_prefix).resolve()
        )
        self.python_env = {
            "PYTHONHOME": str(home),
            "PYTHONPATH": str(packages),
            "LD_LIBRARY_PATH": str(home / "lib"),
        }

        hosts = "".join(f"{address} {name}\n" for name, address in HOSTS.items())
        self.mounts["/etc/hosts"] = self._write("hosts", hosts)
        self.mounts["/etc/resolv.conf"] = self._write("resolv.conf", "nameserver 127.0.0.1\n")

        # Stands in for the public roots.
        self.roots = self._certify("root", "keyUsage=critical,keyCertSign")
        names = "subjectAltName=" + ",".join(f"DNS:{name}" for name in HOSTS)
        leaf = (names, "basicConstraints=CA:FALSE")
        self.certificate = self._certify("server", *leaf, issuer=self.roots)
        self.self_signed = self._certify("self-signed", *leaf)

    def _write(self, name, text):
        (self.folder / name).write_text(text)
        return self.folder / name

    def _certify(self, name, *extensions, issuer=None):
        path = self.folder / f"{name}.crt"
        command = ["openssl", "req", "-x509", "-days", "2", "-subj", f"/CN={name}", "-noenc"]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        command += ["-out", path, "-keyout", key_of(path)]
        if issuer:
            command += ["-CA", issuer, "-CAkey", key_of(issuer)]
        for extension in extensions:
            command += ["-addext", extension]
        run(*command)
        return path


def key_of(certificate):
    return certificate.with_suffix(".key")


def environment(**variables):
    """No proxy variable, key or setting of the developer's gets in."""
    return {"PATH": os.environ["PATH"], **variables}
