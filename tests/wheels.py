"""Check that the dependencies resolve to wheels on each supported platform. `make wheels` runs it.

It needs the package index, so it is no part of the tests.
"""

import configparser
import os
import re
import subprocess
import sys
from itertools import product
from pathlib import Path

ROOT = Path(__file__).parents[1]
PYTHONS = ("3.11", "3.12", "3.13", "3.14")
PLATFORMS = {
    "x86-64 Linux": "x86_64-manylinux_2_28",
    "ARM Linux": "aarch64-manylinux_2_28",
    "Apple silicon": "aarch64-apple-darwin",
    "Windows": "x86_64-pc-windows-msvc",
}
# pysiglib needs kauri, which is published as source. It is pure Python, and needs no compiler.
WHEELS_ONLY = ["--only-binary", ":all:", "--no-binary", "kauri"]


def requirements():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", "utf-8")
    return setup["options"]["install_requires"] + setup["options.extras_require"]["plot"]


def resolve(python, platform, *options):
    command = [sys.executable, "-m", "uv", "pip", "compile", "-", *WHEELS_ONLY, *options]
    command += ["--python-version", python, "--python-platform", platform]
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": "14.0"}
    return subprocess.run(
        command, input=requirements(), env=environment, capture_output=True, text=True
    )


def main():
    """Resolve the ranges that users get, and the versions that `make demo` installs."""
    n_failed = 0
    for (name, platform), python in product(PLATFORMS.items(), PYTHONS):
        runs = [resolve(python, platform, *pins) for pins in ([], ["-c", ROOT / "constraints.txt"])]
        if errors := [run.stderr for run in runs if run.returncode]:
            n_failed += 1
            print(f"{name}, Python {python}: FAILED\n{errors[0]}")
        else:
            found = re.findall(r"^(esig|pysiglib)==", runs[0].stdout, re.MULTILINE)
            print(f"{name}, Python {python}: wheels, with {', '.join(['numba', *found])}")
    return n_failed > 0


if __name__ == "__main__":
    sys.exit(main())
