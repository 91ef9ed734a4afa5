import subprocess
import sys

import pytest


@pytest.mark.slow
@pytest.mark.optimised
def test_demo(tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    command = [sys.executable, "-W", "error", "-m", "pmz_jax", "--out", "a b/c"]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    )
    last = next(line for line in done.stdout.splitlines() if line.split()[:1] == ["5"])
    _, _, _, mean, std, distance = map(float, last.split())
    assert abs(mean - 0.57886) < 0.003 and abs(std - 0.2143) < 0.004 and distance < 0.05
    assert "100%" in done.stderr
    assert (tmp_path / "a b/c/cubic_network.png").read_bytes().startswith(b"\x89PNG")
