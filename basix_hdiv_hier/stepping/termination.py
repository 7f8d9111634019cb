"""SIGTERM as a request to stop, which all ranks learn of at the same point."""

import ctypes
import signal
import threading
import traceback
from typing import Any

from mpi4py import MPI

from ..parallel import anywhere

#: What a shell reports of a process that SIGTERM ended.
EXIT_STATUS = 128 + signal.SIGTERM


class Termination:
    """A context in which SIGTERM is noted, unless the program handles or ignores it itself.

    PETSc sets a handler in C, which Python does not know of and which aborts the job. So the
    action is saved and restored in C too, and a program's own handler is put back in force.
    """

    def __init__(self, comm: MPI.Comm):
        self._comm, self._received = comm, False
        self._action = ctypes.create_string_buffer(1024)  # Room for any `struct sigaction`.
        # Only the main thread can set handlers. None is that of a program that embeds Python.
        in_main = threading.current_thread() is threading.main_thread()
        self._before = signal.getsignal(signal.SIGTERM) if in_main else None
        self._handler = self._note if self._before is signal.SIG_DFL else self._before

    def _note(self, number: int, frame: Any) -> None:
        self._received = True

    def requested(self) -> bool:
        """Whether any rank has had the signal."""
        return anywhere(self._comm, self._received)

    def __enter__(self) -> "Termination":
        if self._before is not None:
            ctypes.CDLL(None).sigaction(signal.SIGTERM, None, self._action)
            signal.signal(signal.SIGTERM, self._handler)
            if self._before is signal.SIG_DFL:
                signal.siginterrupt(signal.SIGTERM, False)
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        # A handler that a callback has set meanwhile stays.
        if self._before is not None and signal.getsignal(signal.SIGTERM) is self._handler:
            signal.signal(signal.SIGTERM, self._before)
            ctypes.CDLL(None).sigaction(signal.SIGTERM, self._action, None)
        if error is not None and self._received:  # Catching the error must not undo the signal.
            traceback.print_exception(error)
            signal.raise_signal(signal.SIGTERM)
