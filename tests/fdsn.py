"""EarthScope's portable dataselect server, on 127.0.0.1."""

import contextlib
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import pytest


def program(name):
    found = shutil.which(name, path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return found or pytest.skip(f"{name} is not installed; the dev extra has it")


class Server:
    def __init__(self, folder):
        self.folder, self.process = folder, None
        folder.mkdir()
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.address = f"http://127.0.0.1:{self.port}"
        (folder / "server.ini").write_text(
            f"[index_db]\npath = {folder / 'index.sqlite'}\ntable = tsindex\n"
            f"[server]\nport = {self.port}\ninterface = 127.0.0.1\n"
        )

    def add(self, stream):
        path, index = (
            self.folder / f"{len(list(self.folder.glob('*.mseed')))}.mseed",
            self.folder / "index.sqlite",
        )
        stream.write(path, reclen=512)
        draft = shutil.copy(index, self.folder / "draft") if index.exists() else self.folder / "draft"
        subprocess.run([program("mseedindex"), "-sqlite", draft, path], check=True)
        # With this index of times, it answers a request for part of a file with nothing.
        with contextlib.closing(sqlite3.connect(draft)) as database, database:
            database.execute("UPDATE tsindex SET timeindex = NULL")
        os.replace(draft, index)

    def start(self):
        command = [program("portable-fdsnws-dataselect"), self.folder / "server.ini"]
        self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while self.process.poll() is None:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
                return
            time.sleep(0.1)
        raise RuntimeError("the server did not start")

    def close(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()
