"""Sets up .venv with the tested versions, then does one of these. It needs only Python 3.11+.

python3 scripts/bootstrap.py run [arguments of `spf run`]
python3 scripts/bootstrap.py test [arguments of pytest]
python3 scripts/bootstrap.py docs    builds the manual in site/
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PROGRAMS = VENV / ("Scripts" if os.name == "nt" else "bin")
OLDEST_PYTHON = (3, 11)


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
    if sys.version_info < OLDEST_PYTHON:
        sys.exit("This needs Python 3.11 or later.")
    if command == "run":
        set_up(".")
        become("spf", "run", *arguments)
    elif command == "test":
        set_up(".[dev]")
        os.chdir(ROOT)
        become("pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile", *arguments)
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
