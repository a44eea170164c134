"""Sets up .venv with the tested versions, then does one of these. It needs only Python.

python3 scripts/bootstrap.py run [arguments of `spf run`]
python3 scripts/bootstrap.py test [arguments of pytest]
python3 scripts/bootstrap.py docs    builds the manual in site/
python3 scripts/bootstrap.py setup   only sets up, with the tools for tests

SPF_VENV names another folder than .venv.
"""

import hashlib
import os
import platform
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / os.environ.get("SPF_VENV", ".venv")
PROGRAMS = VENV / ("Scripts" if os.name == "nt" else "bin")

# What Ray has wheels for. pyproject.toml states the same versions.
OLDEST_PYTHON, NEWEST_PYTHON = (3, 11), (3, 14)
MACHINES = {("Linux", "x86_64"), ("Linux", "aarch64"), ("Darwin", "arm64"), ("Windows", "AMD64")}


def check_python() -> None:
    """Refuse here, in a sentence, what pip would refuse after a long search."""
    needed = "spf needs CPython {}.{} to {}.{}".format(*OLDEST_PYTHON, *NEWEST_PYTHON)
    advice = "Run this script with one, as in python{}.{} scripts/bootstrap.py".format(
        *NEWEST_PYTHON
    )
    name, machine = platform.python_implementation(), (platform.system(), platform.machine())
    if name != "CPython" or not OLDEST_PYTHON <= sys.version_info[:2] <= NEWEST_PYTHON:
        sys.exit(f"{needed}, and this is {name} {platform.python_version()}. {advice}")
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        sys.exit(f"{needed} in its usual build, and this one is free-threaded. {advice}")
    if machine not in MACHINES:
        sys.exit(
            f"spf needs Ray, which has no build for {' on '.join(machine)}. Use Linux on x86-64 "
            "or Arm, Windows on x86-64, or a Mac with Apple silicon and an arm64 Python."
        )


def set_up(target: str) -> None:
    """Install `target`, unless that was done since the requirements last changed."""
    sources = [ROOT / "pyproject.toml", ROOT / "constraints.txt", ROOT / "spf" / "__init__.py"]
    wanted = hashlib.sha256(b"".join(map(Path.read_bytes, sources)) + target.encode()).hexdigest()
    stamp = VENV / f"installed-{wanted[:16]}"
    if stamp.exists():
        return
    print(f"Setting up {VENV}. The first time, this takes a minute or two.", flush=True)
    if not any(PROGRAMS.glob("pip*")):
        subprocess.run([sys.executable, "-m", "venv", VENV], check=True)
    install = ["install", "--quiet", "--disable-pip-version-check", "-c", "constraints.txt"]
    subprocess.run([PROGRAMS / "python", "-m", "pip", *install, "-e", target], cwd=ROOT, check=True)
    stamp.touch()


def become(program: str, *arguments: str) -> None:
    """Hand this process over, so that signals reach the program itself."""
    command = [str(PROGRAMS / program), *arguments]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)


def main(command: str = "", *arguments: str) -> None:
    check_python()
    if command == "run":
        set_up(".")
        become("spf", "run", *arguments)
    elif command == "test":
        set_up(".[dev]")
        os.chdir(ROOT)
        become("pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile", *arguments)
    elif command == "setup":
        set_up(".[dev]")
    elif command == "docs":
        set_up(".[docs]")
        become("mkdocs", "build", "--config-file", str(ROOT / "mkdocs.yml"), *arguments)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except subprocess.CalledProcessError:
        sys.exit("Setting up failed: the reason is above.")
