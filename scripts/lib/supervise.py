"""Does to a daemon what systemd does with Type=notify, on a machine without it.

usage: supervise.py SOCKET JOB DAEMON...

Starts the daemon, waits for READY=1, runs the shell command JOB, sends SIGTERM,
and exits with the daemon's status.
"""

import os
import socket
import subprocess
import sys

PATIENCE = 60  # seconds

path, job, *command = sys.argv[1:]

with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifications:
    notifications.bind(path)
    notifications.settimeout(PATIENCE)
    daemon = subprocess.Popen(command, env={**os.environ, "NOTIFY_SOCKET": path})

    try:
        while b"READY=1" not in notifications.recv(4096).splitlines():
            pass
        subprocess.run(job, shell=True, check=True)
    finally:
        daemon.terminate()

    sys.exit(daemon.wait(PATIENCE))
