"""The measurements behind docs/. Importing this gives BLAS and the kernel one thread, in children too."""

import os

from vhetnet.cli import BLAS_THREADS

os.environ.update(dict.fromkeys([*BLAS_THREADS, "VHETNET_THREADS"], "1"))
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
