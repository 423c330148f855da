"""Execute the notebooks in this interpreter, and fail at the first error.

python notebooks/run.py                    # all of them
python notebooks/run.py 3_lasso --save     # one, writing its outputs back
"""

import argparse
import os
import pathlib
import tempfile

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

FOLDER = pathlib.Path(__file__).resolve().parent


def execute(path):
    """The notebook with fresh outputs, and without metadata about this run."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
    manager = client.create_kernel_manager()
    # With no folders to search, "python3" is this interpreter and not a kernel the user installed.
    manager.kernel_spec_manager = KernelSpecManager(kernel_dirs=[])
    # Any other back end would leave the pictures out.
    env = {**os.environ, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    with tempfile.TemporaryDirectory() as private:
        if os.name == "posix":
            manager.transport, manager.ip = "ipc", os.path.join(private, "kernel")
        client.execute(env=env)
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def main():
    known = sorted(path.stem for path in FOLDER.glob("*.ipynb"))
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--save", action="store_true", help="write the outputs back")
    options = parser.parse_args()
    names = [pathlib.Path(name).stem for name in options.names] or known
    if unknown := sorted(set(names) - set(known)):
        parser.error(f"no notebook named {', '.join(unknown)}; choose from {', '.join(known)}")
    for name in names:
        print(f"Running {name}", flush=True)
        path = FOLDER / f"{name}.ipynb"
        notebook = execute(path)
        if options.save:
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
