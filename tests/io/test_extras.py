"""The advice for a missing library names the package that holds it."""

import sys
from importlib import metadata

import pytest

import epidsl
from epidsl.io.extras import require

OPTIONAL = ["distributed", "h5netcdf", "h5py", "libsbml", "pandas", "pyarrow.parquet", "xarray"]


@pytest.mark.parametrize("module", OPTIONAL)
def test_the_advised_package_holds_the_module(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(epidsl.Error, match="run: pip install ") as caught:
        require("this", module)
    files = metadata.files(str(caught.value).rpartition(" ")[2])
    assert module.partition(".")[0] in {file.parts[0] for file in files}
