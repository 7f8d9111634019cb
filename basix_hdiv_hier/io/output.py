"""A run's folder: a time series for ParaView and a table of diagnostics. Also the progress bar."""

import contextlib
import csv
import functools
import os
import pathlib
import tempfile
from collections.abc import Callable, Iterator, Sequence

from mpi4py import MPI

import dolfinx
import dolfinx.io

from ..fields.state import Field
from ..parallel import collective
from .nodal import NodalCopy, nodal_space


def writable_folder(comm: MPI.Comm, path: str | os.PathLike) -> pathlib.Path:
    """Create a folder, and make sure that files can be written in it."""
    folder = pathlib.Path(path)
    with collective(comm):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise type(error)(
                f"Cannot write to the output folder {folder}: {error.strerror}."
            ) from error
    return folder


class Recorder:
    """Writes a run that starts at `first_step`, and keeps what earlier steps left in the folder."""

    def __init__(self, path: str | os.PathLike, fields: Sequence[Field], first_step: int):
        geometry = fields[0].given.geometry
        self._comm, self._first_step, self._started = geometry.comm, first_step, False
        self.folder = writable_folder(self._comm, path)
        degree = max(field.given.degree for field in fields)
        V = nodal_space(geometry, degree, geometry.dim)
        self._copies = [(f, NodalCopy(f.given, V, f.given.values, f.name)) for f in fields]
        functions = [copy.function for _, copy in self._copies]
        series = self.folder / f"fields_{first_step:06d}.bp"
        with collective(self._comm):
            if series.exists() and not series.is_dir():
                raise FileExistsError(f"Cannot write the folder {series}: a file has that name.")
        if dolfinx.has_adios2:
            self._writer = dolfinx.io.VTXWriter(
                self._comm, series, functions, "BP4", dolfinx.io.VTXMeshPolicy.reuse
            )
            self._write_fields = self._writer.write
        else:
            self._writer = dolfinx.io.VTKFile(self._comm, series.with_suffix(".pvd"), "w")
            self._write_fields = functools.partial(self._writer.write_function, functions)

    def write(self, diagnostics: dict[str, float]) -> None:
        with collective(self._comm):
            if self._comm.rank == 0:
                self._append_row(diagnostics)
        for field, copy in self._copies:
            copy.update(field.function)
        self._write_fields(diagnostics["t"])

    def _append_row(self, diagnostics: dict[str, float]) -> None:
        table = self.folder / "diagnostics.csv"
        if not self._started:
            header, earlier = list(diagnostics), []
            if self._first_step > 0 and table.exists():
                with table.open(newline="", encoding="utf-8-sig", errors="replace") as file:
                    rows = list(csv.reader(file))
                if rows and rows[0] != header:
                    raise ValueError(
                        f"{table} has other columns than this run writes. Move it away."
                    )
                whole = [row for row in rows[1:] if len(row) == len(header) and row[0].isdigit()]
                earlier = [row for row in whole if int(row[0]) < self._first_step]
            partial = table.with_suffix(".partial")
            with partial.open("w", newline="") as file:
                csv.writer(file).writerows([header, *earlier])
            partial.replace(table)
            self._started = True
        with table.open("a", newline="") as file:
            csv.writer(file).writerow(diagnostics.values())

    def close(self) -> None:
        self._writer.close()


@contextlib.contextmanager
def progress_bar(start: float, end: float, label: bool | str) -> Iterator[Callable[[float], None]]:
    """Yields a function that is told the time reached. False shows no bar."""
    if not label:
        yield lambda t: None
        return
    from tqdm import tqdm

    layout = "{desc}{percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}"
    with tqdm(
        total=1.0, desc="" if label is True else f"{label:<28}", bar_format=layout, mininterval=0.5
    ) as bar:
        yield lambda t: bar.update(min((t - start) / (end - start), 1.0) - bar.n)
