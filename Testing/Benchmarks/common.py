"""What the benchmarks share: the data, the peers, timing, and how figures are printed."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import threading
import time
import venv
from pathlib import Path

import numpy as np
import psutil

import atlasfusion
from atlasfusion.runtime.system import cache_folder, usable_cores

HERE = Path(__file__).parent
TABLES = "ATLASFUSION_TABLES"
"""It names the folder in which `tables.py` collects the tables."""


def data(*parts):
    if "ATLASFUSION_DATA" not in os.environ:
        sys.exit("Set ATLASFUSION_DATA to the folder of real scans; CONTRIBUTING.md describes it.")
    return Path(os.environ["ATLASFUSION_DATA"], *parts)


def images(*parts):
    return sorted(data(*parts, "images").iterdir())


def labels_of(image):
    return image.parent.parent / "labels" / image.name


def library(*parts, first=None):
    return [(image, labels_of(image)) for image in images(*parts)[:first]]


def dice_by_label(labels, truth):
    table = atlasfusion.evaluate(labels, truth).table
    return dict(zip(table.column("label"), table.column("dice"), strict=True))


def mean_dice(results, scans):
    """Per label, over the scans."""
    return np.mean([list(dice_by_label(results[scan.name].labels, labels_of(scan)).values()) for scan in scans], axis=0)


def align_once(pipeline):
    """Make a pipeline keep each scan's registrations, so that variants of a method are compared on the same ones."""
    align, kept = pipeline.align, {}

    def once(target, *arguments):
        if target.scan.hash not in kept:
            kept[target.scan.hash] = align(target, *arguments)
        return kept[target.scan.hash]

    pipeline.align = once
    return pipeline


def measured(*command, **variables):
    """Run a program; give its wall seconds and its peak gigabytes, summed over all its processes."""
    environment = {**os.environ, **variables}
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([str(part) for part in command], env=environment, stdout=subprocess.DEVNULL)
    ended = threading.Event()

    def watch():
        nonlocal peak
        while not ended.wait(0.05):
            try:
                peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(recursive=True)]))
            except psutil.Error:
                continue

    threading.Thread(target=watch).start()
    code = process.wait()
    ended.set()
    if code:
        sys.exit(f"{command} ended with {code}")
    return time.perf_counter() - start, peak / 1e9


def ants(task, threads, **arguments):
    """Run a task of ants_peer.py in ANTsPy's own environment, which is made on first use."""
    folder = Path(os.environ.get("ATLASFUSION_ANTS", cache_folder() / "antspyx"))
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "antspyx"], check=True)
    environment = {**os.environ, "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": str(threads)}
    command = [python, HERE / "ants_peer.py", task, json.dumps(arguments, default=str)]
    return json.loads(
        subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1]
    )


def show(name, value):
    print(f"{name:<64} {value}", flush=True)


def table(name, columns, rows):
    """Print a table. Under `tables.py`, it then replaces the one of this name in the README or the manual."""
    text = "\n".join(f"| {' | '.join(map(str, row))} |" for row in (columns, ["---"] * len(columns), *rows))
    print(f"\n{text}\n", flush=True)
    if TABLES in os.environ:
        Path(os.environ[TABLES], name).write_text(text, "utf-8")


def show_machine():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    model = next((line.split(": ")[1] for line in lines if "model name" in line), platform.processor())
    show("machine", f"{model}, {usable_cores()} cores, {platform.system()}, Python {platform.python_version()}")


def run_parts(description, parts, **flags):
    """A benchmark's command line. Each part gets a scratch folder and the arguments; `flags` are further ones."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    for name, how in flags.items():
        parser.add_argument("--" + name.replace("_", "-"), **how)
    arguments = parser.parse_args()
    show_machine()
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.only:
            by_name[name](Path(scratch), arguments)
