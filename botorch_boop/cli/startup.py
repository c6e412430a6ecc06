"""What the command's processes do before they import torch. So this module must not import it."""

import multiprocessing
import os
import signal
import threading
import warnings


def hide_torchscript_warning() -> None:
    """Importing linear_operator calls a function that torch deprecates. No user can mend that."""
    warnings.filterwarnings("ignore", r"`torch\.jit\.script` is ", module=r"torch\.jit\.")


def start_worker() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""
    hide_torchscript_warning()
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
