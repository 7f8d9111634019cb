"""A run's folder: a time series for ParaView and a table of diagnostics. Also the progress bar."""

import contextlib
import csv
import io
import os
import pathlib
import re
from collections.abc import Callable, Iterator, Sequence
from xml.etree import ElementTree

from ..meshes.geometry import Geometry
from ..parallel import collective
from . import files
from .files import writable_folder
from .vtk import Quantity, Snapshots

_SNAPSHOT = re.compile(r"step_([0-9]{6,})(\.pvtu|\.pvtu\.partial|_[0-9]+\.vtu)")
_ENTRY = re.compile(r"fields/step_([0-9]{6,})\.pvtu")


def _entry(step: int) -> str:
    return f"fields/step_{step:06d}.pvtu"


class Recorder:
    """Writes a run that starts at `first_step`, and keeps what earlier steps left in the folder.

    Making one raises whatever would stop the records, and changes no file.
    """

    def __init__(
        self,
        path: str | os.PathLike,
        geometry: Geometry,
        quantities: Sequence[Quantity],
        columns: Sequence[str],
        first_step: int,
    ):
        self._comm, self._first_step, self._started = geometry.comm, first_step, False
        self._folder = folder = writable_folder(self._comm, path)
        self._table, self._series = folder / "diagnostics.csv", folder / "fields.pvd"
        files.check_shared(self._comm, folder)
        with collective(self._comm):
            if self._comm.rank == 0:
                self._stale = self._later_files()
                lists = self._table, self._series
                files.check_writable([*lists, *map(files.partial_of, lists), *self._stale])
                self._rows, self._times = self._earlier_rows(list(columns)), self._earlier_times()
        files.check_shared(self._comm, writable_folder(self._comm, folder / "fields"))
        self._snapshots = Snapshots(geometry, quantities)

    def _later_files(self) -> list[pathlib.Path]:
        named = ((p, _SNAPSHOT.fullmatch(p.name)) for p in self._folder.glob("fields/step_*"))
        return [path for path, name in named if name and int(name[1]) >= self._first_step]

    def _earlier_rows(self, header: list[str]) -> list[list[str]]:
        """The header, and the rows to keep."""
        if self._first_step == 0 or not self._table.exists():
            return [header]
        try:
            with self._table.open(newline="", encoding="utf-8-sig", errors="replace") as file:
                rows = list(csv.reader(file))
        except csv.Error as error:
            raise ValueError(f"{self._table} is not a table: {error}. Move it away.") from error
        if rows and rows[0] != header:
            raise ValueError(f"{self._table} has other columns than this run writes. Move it away.")
        whole = [row for row in rows[1:] if len(row) == len(header) and row[0].isdecimal()]
        return [header, *(row for row in whole if int(row[0]) < self._first_step)]

    def _earlier_times(self) -> dict[int, float]:
        """The time of each earlier step of the series whose snapshot is still there."""
        if not self._series.exists():
            return {}
        foreign = ValueError(f"{self._series} is not a series that a run wrote. Move it away.")
        try:
            root = ElementTree.parse(self._series).getroot()
            listed = [
                (_ENTRY.fullmatch(entry.attrib["file"]), float(entry.attrib["timestep"]))
                for entry in root.iter("DataSet")
            ]
        except (ElementTree.ParseError, KeyError, ValueError) as error:
            raise foreign from error
        if root.get("type") != "Collection" or not all(name for name, _ in listed):
            raise foreign
        times = {int(name[1]): t for name, t in listed if name and int(name[1]) < self._first_step}
        return {step: t for step, t in times.items() if (self._folder / _entry(step)).is_file()}

    def _write_series(self) -> None:
        lines = [
            '<?xml version="1.0"?>',
            '<VTKFile type="Collection" version="1.0">',
            "<Collection>",
            *(f'<DataSet timestep="{t!r}" file="{_entry(n)}"/>' for n, t in self._times.items()),
            "</Collection>",
            "</VTKFile>\n",
        ]
        files.replace_text(self._series, "\n".join(lines))

    def _drop_later_steps(self) -> None:
        """The series goes first, so that it never names a file that is gone."""
        self._write_series()
        for path in self._stale:
            path.unlink(missing_ok=True)
        table = io.StringIO()
        csv.writer(table).writerows(self._rows)
        files.replace_text(self._table, table.getvalue())

    def write(self, diagnostics: dict[str, float]) -> None:
        step, t = int(diagnostics["step"]), float(diagnostics["t"])
        with files.explained(f"write step {step} to the output folder {self._folder}"):
            with collective(self._comm):
                if self._comm.rank == 0 and not self._started:
                    self._drop_later_steps()
            self._started = True
            self._snapshots.write(self._folder / _entry(step), t)
            with collective(self._comm):
                if self._comm.rank == 0:
                    # The user may have set the time back, and a series runs forward.
                    self._times = {n: s for n, s in self._times.items() if s < t} | {step: t}
                    self._write_series()
                    with self._table.open("a", newline="") as file:
                        csv.writer(file).writerow(diagnostics.values())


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
