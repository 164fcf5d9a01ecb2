"""A program that reads all of the HDF5 file on its standard input, within the seconds that its argument gives.

HDF5 can loop for ever on a damaged file, where Python's signal handlers cannot run. Here that costs only this process.
"""

import faulthandler
import signal
import sys
from typing import Any

STARTED = "started"


def _read(name: str, item: Any) -> None:
    dict(item.attrs)
    if hasattr(item, "dtype"):
        _ = item[()], item.fillvalue


def main(seconds: float) -> None:
    import h5py

    print(STARTED, flush=True)
    if hasattr(signal, "setitimer"):  # processor time, so that a busy machine or a slow disk is not taken for damage
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_PROF, seconds)
    else:
        faulthandler.dump_traceback_later(6 * seconds, exit=True)
    with h5py.File(sys.stdin.buffer, "r") as file:
        _read("/", file)
        file.visititems(_read)


if __name__ == "__main__":
    main(float(sys.argv[1]))
