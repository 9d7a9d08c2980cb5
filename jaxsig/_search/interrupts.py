"""Making sure that a signal to stop arrives as a KeyboardInterrupt.

Python raises that wherever the main thread happens to be. In a callback of the garbage collector,
as JAX has one, or in a finaliser, it is printed and dropped. Then the signal is sent again.
"""

import math
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_DELAY = 0.02  # seconds before a signal that was dropped is sent again
_ECHO = 2.0  # seconds; a shell, or `timeout`, may send one request both to us and to our group


@contextmanager
def interruptible(*others: int) -> Iterator[None]:
    """Within this, Ctrl-C is never lost, and the `others` signals act as it does.

    A signal that is ignored, as under nohup, or that has a handler of its own, is left alone.
    """
    usual: dict[int, Any] = {signal.SIGINT: signal.default_int_handler}
    usual |= dict.fromkeys(others, signal.SIG_DFL)
    taken = [number for number in usual if signal.getsignal(number) == usual[number]]
    if not taken or threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier_hook, timers = sys.unraisablehook, list[threading.Timer]()
    raised_at, is_owed = -math.inf, False

    def send_again() -> None:
        nonlocal is_owed
        is_owed = True
        timers.append(threading.Timer(_DELAY, _send, taken[:1]))
        timers[-1].start()

    def on_dropped(dropped: Any) -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            send_again()
        else:
            earlier_hook(dropped)

    def on_signal(number: int, frame: FrameType | None) -> None:
        nonlocal raised_at, is_owed
        if number == getattr(signal, "SIGHUP", None):
            _leave_closed_terminal()
        if number != signal.SIGINT and not is_owed and time.monotonic() < raised_at + _ECHO:
            return
        if any(outer.f_code is on_dropped.__code__ for outer, _ in traceback.walk_stack(frame)):
            send_again()  # an exception would be dropped there too
            return
        for timer in timers:
            timer.cancel()
        raised_at, is_owed = time.monotonic(), False
        raise KeyboardInterrupt

    try:
        sys.unraisablehook = on_dropped
        for number in taken:
            signal.signal(number, on_signal)
        yield
    except (ImportError, RuntimeError):  # which is how a library that is loading reports it
        if raised_at > -math.inf:
            raise KeyboardInterrupt from None
        raise
    finally:
        try:
            for timer in timers:
                timer.cancel()
                timer.join()
        finally:
            for number in taken:
                signal.signal(number, usual[number])
            sys.unraisablehook = earlier_hook
    if is_owed:
        raise KeyboardInterrupt


def _leave_closed_terminal() -> None:
    """Discard output from now on if the terminal is gone, as every print would be an error."""
    for descriptor in (1, 2):
        try:
            os.write(descriptor, b"")
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def _send(number: int) -> None:
    if hasattr(signal, "pthread_kill"):  # which also wakes a main thread that is waiting
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        signal.raise_signal(number)
