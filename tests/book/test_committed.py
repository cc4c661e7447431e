"""The project's own notebooks and stored results, without running anything."""

import nbformat

from book import check
from book.execute import parameter_names
from book.paper import printed_values
from book.store import result_folders
from run_all import MAX_BYTES, PROFILES, ROOT


def test_notebooks_have_a_parameters_cell_and_no_outputs():
    for path in (ROOT / "notebooks").glob("[0-9][0-9]_*.ipynb"):
        parameter_names(path)
        cells = nbformat.read(path, as_version=4).cells
        assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells), path.name


def test_stored_results_are_sound_and_small():
    folders = [folder for profile in PROFILES for folder in result_folders(ROOT / "results" / profile)]
    assert [f"{folder}: {fault}" for folder in folders for fault in check.faults(folder)] == []
    assert sum(path.stat().st_size for folder in folders for path in folder.iterdir()) < MAX_BYTES


def test_every_table_and_figure_has_printed_values():
    sections = {key.split(".")[0] for key in printed_values()}
    assert sections >= {*(f"table{n}" for n in range(1, 6)), *(f"figure{n}" for n in range(1, 10))}
