"""The environment of a benchmark process, its memory, and a record of the machine."""

import os
import platform
import resource
import sys
import timeit
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

OUT = Path(__file__).parent / "out"
PACKAGES = (
    *("jaxcd", "jax", "jaxlib", "numpy", "scipy"),
    *("scikit-learn", "skglm", "jaxopt", "qpax", "daqp", "piqp", "moreau"),
)


def configure():
    """Set the environment that worker processes inherit. Call it before importing JAX."""
    # These pin OpenBLAS to kernels that can be slower than the ones it would choose.
    os.environ.pop("OPENBLAS_CORETYPE", None)
    os.environ.pop("OPENBLAS_L2_SIZE", None)
    os.environ["JAX_ENABLE_X64"] = "1"
    # A first call must pay for its compilation, and several processes must fit on one device.
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "0"
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _system_field(path, name):
    """The value of a `name: value` line of a Linux system file, or None."""
    if os.path.exists(path):
        for line in Path(path).read_text().splitlines():
            if line.startswith(name):
                return line.split(":", 1)[1].strip()
    return None


def peak_memory():
    """The largest resident size this process has had, in MB."""
    # On Linux `ru_maxrss` starts from the parent's size, so it is only the fallback.
    if field := _system_field("/proc/self/status", "VmHWM"):
        return int(field.split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def bandwidth():
    """The bytes a second that all cores together read from an array far larger than the caches."""
    import numpy as np

    parts = [np.ones(2**25 // os.cpu_count()) for _ in range(os.cpu_count())]
    with ThreadPoolExecutor(len(parts)) as pool:
        seconds = min(timeit.repeat(lambda: list(pool.map(np.max, parts)), number=1, repeat=7))
    return sum(part.nbytes for part in parts) / seconds


def describe():
    """Hardware and package versions."""
    import jax

    versions = {"python": platform.python_version()}
    for package in PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    affinity = getattr(os, "sched_getaffinity", None)
    return {
        "processor": _system_field("/proc/cpuinfo", "model name") or platform.machine(),
        "cores": len(affinity(0)) if affinity else os.cpu_count(),
        "memory_gb": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9),
        "system": f"{platform.system()} {platform.machine()}",
        "bandwidth": bandwidth(),
        "device": jax.devices()[0].device_kind,
        "versions": versions,
    }


def summary(machine):
    """`describe()` as Markdown."""
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    return (
        "Hardware: {processor}, {cores} cores, {memory_gb} GB, {system}. "
        "JAX device: {device}. Float64. ".format(**machine)
        + f"Memory bandwidth: {machine['bandwidth'] / 1e9:.0f} GB/s.\n\n"
        + f"Versions: {versions}."
    )
