import os
import shutil
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).parent.parent


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(CHECKOUT / "ppl_doubletree", source / "ppl_doubletree")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(CHECKOUT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    (wheel,) = source.glob("dist/*.whl")
    install = [sys.executable, "-m", "pip", "install", "--no-index", "--no-deps", "--target", installed, wheel]
    subprocess.run(install, check=True, capture_output=True)

    how = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(installed)}, "check": True, "capture_output": True}
    where = subprocess.run([sys.executable, "-c", "import ppl_doubletree as dt; print(dt.__file__)"], **how)
    assert where.stdout.decode().startswith(str(installed))
    demo = subprocess.run([installed / "bin/ppl-doubletree", "demo", "--out", "demo"], **how)
    assert b"simulated" in demo.stderr and b"CSMF accuracy" in demo.stdout
    assert "simulated" in (tmp_path / "demo/report.html").read_text("utf-8")
