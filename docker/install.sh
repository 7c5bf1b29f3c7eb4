#!/bin/sh
# Install hippoflow, with the pinned dependencies, in a new environment that any user can read.
# Both container recipes run this. Usage: install.sh PREFIX
set -eu

prefix=${1:?usage: install.sh PREFIX}
source=$(dirname "$0")/..

umask 022
python3 -m venv "$prefix"
"$prefix/bin/python" -m pip install --no-cache-dir --constraint "$source/constraints.txt" "$source"
"$prefix/bin/python" -m pip check

# Fail now, and not in a user's job, if a compiled library lacks a system library.
"$prefix/bin/python" -P -c "import ants, numba, picsl_greedy, SimpleITK, hippoflow"
"$prefix/bin/python" -P -c "import dcm2niix; dcm2niix.main(['-h'], check=True, capture_output=True)"

"$prefix/bin/python" -P "$source/docker/compile_kernels.py"
