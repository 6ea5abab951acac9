"""What import-linter's layers do not say: a folder is used only through its __init__."""

import grimp

from tests.support import ROOT


def test_other_folders_use_only_what_a_folder_offers(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    graph = grimp.build_graph("streaming_ci", "connectors", cache_dir=None)
    folders = [name for name in graph.modules if "." in name and graph.find_children(name)]
    folders.remove("streaming_ci._base")
    assert "streaming_ci._accumulator" in folders
    reaching_in = [
        (importer, module)
        for folder in folders
        # A public folder's __init__ is its public surface, so others must go past it.
        if folder.rpartition(".")[2].startswith("_")
        for module in graph.find_descendants(folder)
        for importer in graph.find_modules_that_directly_import(module)
        if not f"{importer}.".startswith(f"{folder}.")
    ]
    assert reaching_in == []
