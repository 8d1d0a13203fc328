import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

CELLS = [
    "import time, distsim\ndef model(rng, scale=1):\n    time.sleep(0.001)\n    return "
    "rng.exponential(scale)",
    "result = distsim.run(model, n=500, seed=1, address='local')\nresult",
    "result.plot()",
    "distsim.sweep(model, {'scale': [1, 2]}, n=50).plot()",
    "assert 'Ray' in result._row['executor']\nassert result.estimate == distsim.run(model, n=500, seed=1, "
    "workers=1).estimate",
]


class Watching(NotebookClient):
    def process_message(self, message, cell, cell_index):
        self.shown = getattr(self, "shown", "") + message["content"].get("data", {}).get("text/html", "")
        return super().process_message(message, cell, cell_index)


def test_a_cell_defines_a_model_runs_it_on_ray_and_plots_it(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    (client := Watching(notebook, timeout=200, kernel_name="python3")).execute(cwd=str(tmp_path))
    table, *plots = (cell.outputs[-1]["data"] for cell in notebook.cells[1:4])
    assert "<table>" in table["text/html"] and "<progress" in client.shown
    assert all("image/png" in plot for plot in plots)
    assert [out.text for cell in notebook.cells for out in cell.outputs if "text" in out] == []
