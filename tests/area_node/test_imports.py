import subprocess
import sys


def test_a_node_loads_nothing_that_only_certificates_pages_or_other_commands_need():
    code = "import sys, area_node.__main__; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "uvicorn" in loaded
    assert not {"cryptography", "httpcore", "plotly", "pandas", "typer"} & set(loaded)
