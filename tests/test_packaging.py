"""What a user installs must run by itself, away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]


def test_the_wheel_holds_every_file_of_the_package_and_its_command_runs(tmp_path):
    build = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target",
        "wheel",
        "--directory",
        tmp_path,
    ]
    subprocess.run(build, cwd=CHECKOUT, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
        shipped = set(archive.namelist())
    for root, prefix in ((CHECKOUT / "services", ""), (CHECKOUT / "schemas", "skyledger/schemas/")):
        files = [
            path for path in root.rglob("*") if path.is_file() and "__pycache__" not in path.parts
        ]
        assert {prefix + path.relative_to(root).as_posix() for path in files} <= shipped

    program = "import skyledger.cli.main as cli; print(cli.__file__); cli.main()"
    said = subprocess.run(
        [sys.executable, "-c", program, "--help"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        check=True,
        capture_output=True,
        text=True,
    ).stdout
    assert said.startswith(str(tmp_path))
    assert "demo" in said
