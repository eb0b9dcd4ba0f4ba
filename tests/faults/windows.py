"""The `bedside` command, without what Windows lacks: its event loop watches no descriptor and takes no signal."""

import asyncio
import os
import signal

from monitor.cli import main


class Loop(asyncio.SelectorEventLoop):
    def add_reader(self, *arguments):
        raise NotImplementedError

    add_writer = remove_reader = remove_writer = add_signal_handler = remove_signal_handler = add_reader


if __name__ == "__main__":
    asyncio.events.new_event_loop = Loop
    del os.fdatasync, os.sched_getaffinity, signal.SIGHUP
    main()
