"""The measurements behind the figures in docs/. Importing this fixes the BLAS threads, here and in child processes."""

import os

from vhetnet.cli import BLAS_THREADS

os.environ.update(dict.fromkeys(BLAS_THREADS, "1"))
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
