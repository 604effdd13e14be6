#!/bin/sh
# The image's Debian packages: a compiler for the forms, and DOLFINx where no wheel will bring it.
set -eu
packages="ca-certificates gcc libc6-dev python3-dev python3-venv ${2:-}"
if ! python3 -c 'from mpi4py import MPI; import dolfinx' 2>/dev/null &&
    { [ "$1" = apt ] || [ "$(uname -m)" != x86_64 ]; }; then
    packages="$packages python3-dolfinx openmpi-bin python3-gmsh python3-matplotlib python3-scipy"
    packages="$packages python3-slepc4py"
    packages="$packages libopenblas0-pthread"  # or apt takes the slow reference BLAS
fi
apt-get update -qq
# shellcheck disable=SC2086
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages
rm -rf /var/lib/apt/lists/*
