"""What a pod's image would hold, in a folder that every user can read.

The checkout and Python itself may lie in a private home folder, so they are mounted here.
"""

import shutil
import sys
import sysconfig
from pathlib import Path

from tests.support.capture.network import HOSTS
from tests.support.certificates import make_authority, make_certificate
from tests.support.commands import Argument
from tests.support.paths import BINARY, ROOT


class Image:
    def __init__(self, folder: Path) -> None:
        folder.chmod(0o755)
        self.folder = folder
        self.binary = folder / "fuseline"
        shutil.copyfile(BINARY, self.binary)
        self.binary.chmod(0o755)

        home, packages = folder / "python", folder / "packages"
        self.mounts: dict[Path, Argument] = {
            home: sys.base_prefix,
            packages: sysconfig.get_path("purelib"),
            folder / "tests": ROOT / "tests",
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
        self.mounts[Path("/etc/hosts")] = self._write("hosts", hosts)
        self.mounts[Path("/etc/resolv.conf")] = self._write("resolv.conf", "nameserver 127.0.0.1\n")

        # Stands in for the public roots.
        self.roots = make_authority(folder / "root.crt")
        self.certificate = make_certificate(folder / "server.crt", HOSTS, issuer=self.roots)
        self.self_signed = make_certificate(folder / "self-signed.crt", HOSTS)

    def _write(self, name: str, text: str) -> Path:
        (self.folder / name).write_text(text)
        return self.folder / name
