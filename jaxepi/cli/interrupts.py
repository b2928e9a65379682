"""Stop a command at once. Python itself would wait for compiled code to return, and then for every thread."""

import os
import signal
import socket
import threading
from contextlib import suppress

from jaxepi.data.files.staging import abandon_writing


def exit_on_interrupt() -> None:
    """From now on, Ctrl-C or SIGTERM ends the process, and leaves nothing half written."""
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.fileno())
    stopping = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) != signal.SIG_IGN]
    for number in stopping:
        signal.signal(number, lambda *_: None)

    def watch() -> None:
        with heard, told:
            while (number := heard.recv(1)[0]) not in stopping:
                pass
            abandon_writing()
            with suppress(OSError):
                os.write(2, b"\nStopped. Earlier results are as they were.\n")
            os._exit(128 + number)

    threading.Thread(target=watch, daemon=True).start()
