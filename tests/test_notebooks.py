"""Every notebook runs, and is stored with its figures."""

import os
import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))

pytestmark = [
    pytest.mark.notebooks,
    pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem),
]


def read(path):
    # Imported here, because every test run collects this file and only `dev` installs Jupyter.
    import nbformat

    return nbformat.read(path, as_version=4)


def execute(notebook, size, folder):
    from jupyter_client import AsyncKernelManager
    from nbclient import NotebookClient

    manager = AsyncKernelManager(kernel_name="python3")
    # The kernel registered under this name may belong to another environment.
    manager.kernel_spec.argv = [
        sys.executable,
        "-m",
        "ipykernel_launcher",
        "-f",
        "{connection_file}",
    ]
    environment = os.environ | {
        "JAXTEMPER_NOTEBOOK_SIZE": str(size),
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
        "PYTHONPATH": str(ROOT),
    }
    client = NotebookClient(notebook, manager, timeout=1200, record_timing=False)
    return client.execute(cwd=str(folder), env=environment, cleanup_kc=True)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def has_figure(notebook):
    return any("image/png" in output.get("data", ()) for output in outputs(notebook))


def test_runs_at_a_small_size(path, tmp_path):
    assert has_figure(execute(read(path), 0.1, tmp_path))


def test_is_stored_executed_and_clean(path):
    notebook = read(path)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert "JAXTEMPER_NOTEBOOK_SIZE" in code[0].source
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert has_figure(notebook)
    for output in outputs(notebook):
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert output.output_type != "error"
        assert not re.search(r"(?<![\w/:])/\w+/\w+", text), "A machine's path is in an output."
    assert path.stat().st_size < 600_000
