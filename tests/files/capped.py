"""Runs readers on files under caps on memory and CPU time, and prints what became of each.

Arguments: the files. The caps are far below what any of them would need if it were unpacked.
"""

import json
import resource
import sys
import time

import psutil
import scipy.io  # noqa: F401
import soundfile  # noqa: F401

import testbed.files.mat73  # noqa: F401  (imported before the cap is measured)
from testbed.errors import InputError
from testbed.files.problem_file import read_problem
from testbed.files.recording import open_recording
from testbed.files.yaml_file import read_yaml

SPARE_BYTES = 100 << 20
SECONDS = 4


def cap(kind, value):
    resource.setrlimit(kind, (value, resource.getrlimit(kind)[1]))


if __name__ == "__main__":
    cap(resource.RLIMIT_AS, psutil.Process().memory_info().vms + SPARE_BYTES)
    for name in sys.argv[1:]:
        cap(resource.RLIMIT_CPU, int(time.process_time()) + SECONDS)
        reader = {"yaml": read_yaml, "npz": read_problem, "mat": read_problem}.get(name.split(".")[-1])
        began, outcome = time.process_time(), "accepted"
        try:
            (reader or open_recording)(name)
        except InputError as error:
            outcome = f"refused: {error}"
        except (MemoryError, RecursionError) as error:
            outcome = repr(error)
        print(json.dumps([name, outcome, time.process_time() - began]), flush=True)
