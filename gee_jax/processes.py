"""Runs the user's Python in other processes, where a crash costs one call and the GIL is not shared.

Each caller borrows a process for itself. In one pool, a process that died would take the others' work with it.
"""

import functools
import multiprocessing.util
import os
import site
import sys
import sysconfig
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import cloudpickle

if TYPE_CHECKING:
    from loky import ProcessPoolExecutor

T = TypeVar("T")

_IDLE_SECONDS = 60
# Every core has a process already. With threads of its own, a sum would also depend on how many there are.
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS")
_ENVIRONMENT = dict.fromkeys(_THREADS, "1") | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
_ENVIRONMENT["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"  # or loading JAX passes for a leak, and the process is replaced

_BEFORE_THE_QUEUES = 100  # among the things that multiprocessing does at exit
_LIBRARIES = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
_OWN = os.path.dirname(__file__) + os.sep

_lock, _idle = threading.RLock(), dict[Hashable, list["ProcessPoolExecutor"]]()
_first_seen = dict[str, int]()  # when each of the user's modules had last been saved


class WorkerDied(RuntimeError):
    """A function ended the process that ran it, as by a segmentation fault or by using up the memory."""


def in_process(function: Callable[..., T], *arguments: object) -> T:
    from loky import BrokenProcessPool

    worker = _borrowed(setting := _setting())
    try:
        result = worker.submit(function, *arguments).result()
    except BaseException as error:
        worker.shutdown(kill_workers=True)
        if isinstance(error, BrokenProcessPool):
            codes = str(error).partition("exit codes of the workers are ")[2].partition("\n")[0].strip("{}. ")
            raise WorkerDied("Its process ended" + f" with {codes}" * bool(codes) + ".") from None
        raise
    with _lock:
        _idle.setdefault(setting, []).append(worker)
    return result


def _borrowed(setting: Hashable) -> "ProcessPoolExecutor":
    from loky import ProcessPoolExecutor

    with _lock:
        _dismiss(but=setting)
        if _idle.get(setting):
            return _idle[setting].pop()
    _prepare(os.getpid())
    return ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=_ENVIRONMENT)


def _dismiss(but: Hashable = None) -> None:
    with _lock:
        for worker in [worker for setting in list(_idle) if setting != but for worker in _idle.pop(setting)]:
            worker.shutdown(kill_workers=True)


@functools.cache
def _prepare(process: int) -> None:
    """A Dask worker is a daemon, which may start no process. On leaving it would wait for the idle ones."""
    if multiprocessing.current_process().daemon:
        multiprocessing.current_process().daemon = False
    multiprocessing.util.Finalize(None, _dismiss, exitpriority=_BEFORE_THE_QUEUES)


def _setting() -> Hashable:
    """What a process took over when it started, and the edits to the user's files, which it may have imported."""
    saved = {name: _modified(module) for name, module in list(sys.modules.items()) if _is_users(module)}
    edited = frozenset((name, time) for name, time in saved.items() if _first_seen.setdefault(name, time) != time)
    return os.getpid(), os.getcwd(), *sys.path, frozenset(os.environ.items()), edited


def _is_users(module: object) -> bool:
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return isinstance(file, str) and file.endswith(".py") and not file.startswith((*_LIBRARIES, _OWN))


def _modified(module: ModuleType) -> int:
    with suppress(OSError):
        return os.stat(str(module.__file__)).st_mtime_ns
    return 0


def packed(function: object) -> bytes:
    """With the present values of what it reads in its own module and in the user's lone files, which are no libraries.

    Where those hold something that only importing them can make, the process imports them.
    """
    inner = function
    while isinstance(inner, functools.partial):
        inner = inner.func
    users = {name: module for name, module in list(sys.modules.items()) if _is_users(module)}
    own = {name: module for name, module in users.items() if name == getattr(inner, "__module__", None)}
    lone = {name: module for name, module in users.items() if not module.__package__ and name == module.__name__}
    for modules in (own | lone, own):
        with suppress(Exception), _by_value(modules):
            return cloudpickle.dumps(function)
    return cloudpickle.dumps(function)


@contextmanager
def _by_value(modules: Mapping[str, ModuleType]) -> Iterator[None]:
    with _lock, ExitStack() as stack:
        for name in modules.keys() - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, modules[name])
        yield
