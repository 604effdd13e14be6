#!/usr/bin/env bash
# Make a virtual environment in which the package, its demos and its tests run.
#   install.sh           .venv, on the DOLFINx of $PYTHON if it has one, and else on the wheel
#   install.sh complex   .venv-complex, on the wheel with complex PETSc
set -euo pipefail
cd "$(dirname "$0")/.."
# .venv is about to be rebuilt, so it must not pass for the user's Python even when it is active.
PATH=$(tr : '\n' <<< "$PATH" | grep -vxF -e "$PWD/.venv/bin" -e "$(pwd -P)/.venv/bin" | paste -sd: -)
user_python=${PYTHON:-python3}
if [ "$(dirname "$user_python")" -ef .venv/bin ]; then user_python=python3; fi
extras=${EXTRAS:-demos,dev,docs}

fail() {
    cat >&2 <<EOF
$1
Get DOLFINx in one of these ways, then run make again:
  conda   conda create -n fenicsx -c conda-forge fenics-dolfinx mpich && conda activate fenicsx
  apt     sudo apt install python3-dolfinx python3-venv      (Debian 13 or newer)
  Docker  docker build -f docker/Dockerfile -t stwave .      (see docs/install.md)
EOF
    exit 1
}

# Candidates are run, not just found: a pyenv shim may be on the PATH and fail.
wheel_python() {
    [ "$(uname -sm)" = "Linux x86_64" ] || return 1
    local glibc
    glibc=$(getconf GNU_LIBC_VERSION 2>/dev/null) || return 1
    printf '2.34\n%s\n' "${glibc#glibc }" | sort -C -V || return 1
    local candidate
    for candidate in "$user_python" python3.{12,13,14} \
        "$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")"/versions/*/bin/python \
        "$(uv python find '>=3.12' 2>/dev/null || true)"; do
        if "$candidate" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
        then
            "$candidate" -c 'import sys; print(sys.executable)'
            return
        fi
    done
    uv python install 3.12 >&2 2>/dev/null && uv python find 3.12
}

on_existing_dolfinx() {
    echo "Building .venv on the DOLFINx of $user_python"
    "$user_python" -m venv --clear --system-site-packages .venv
    local site prefix mpiexec library
    site=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    # --system-site-packages does not reach a parent that is a virtual environment itself.
    "$user_python" -c 'import site
for path in site.getsitepackages(): print(f"import site; site.addsitedir({path!r})")' \
        > "$site/fenicsx.pth"
    prefix=$("$user_python" -c 'import sys; print(sys.prefix)')
    if [ -f "$prefix/pyvenv.cfg" ]; then  # the mpi4py wheel looks for libmpi in its environment
        for library in "$prefix"/lib/*; do
            [ -e ".venv/lib/${library##*/}" ] || ln -s "$library" .venv/lib/
        done
    fi
    mpiexec=$prefix/bin/mpiexec
    if [ -x "$mpiexec" ]; then
        printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$mpiexec" > .venv/bin/mpiexec
        chmod +x .venv/bin/mpiexec
    fi
    # DOLFINx was built against this NumPy, so nothing may replace it.
    "$user_python" -c 'import numpy; print(f"numpy=={numpy.__version__}")' > .venv/constraints.txt
    .venv/bin/python -m pip install --quiet -c .venv/constraints.txt -e . matplotlib
    .venv/bin/python -m pip install --quiet -c .venv/constraints.txt -e ".[$extras]" ||
        echo "The extras $extras did not install; Gmsh meshes and make test need them." >&2
}

# The Gmsh wheel links to X11 and OpenGL libraries even when it opens no window.
gmsh_libraries() {
    .venv/bin/python -c 'import gmsh' 2>/dev/null && return
    local packages=(libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1)
    if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
        echo "Installing the libraries that Gmsh needs: ${packages[*]}"
        apt-get update -qq && apt-get install -y -qq --no-install-recommends "${packages[@]}" && return
    fi
    echo "Gmsh does not load. For Gmsh meshes: sudo apt install ${packages[*]}" >&2
}

if [ "${1:-}" = complex ]; then
    if python=$(wheel_python); then
        "$python" -m venv --clear .venv-complex
        .venv-complex/bin/python -m pip install --quiet -c constraints.txt -e . \
            dolfinx-solver-complex adios2 h5py matplotlib pytest pytest-timeout pytest-xdist
    else
        mkdir -p .venv-complex
    fi
    exit
fi

if "$user_python" -c 'from mpi4py import MPI; import dolfinx' 2>/dev/null; then
    "$user_python" -c 'from mpi4py import MPI; import dolfinx, sys
sys.exit([int(n) for n in dolfinx.__version__.split(".")[:2]] < [0, 9])' ||
        fail "The DOLFINx of $user_python is older than 0.9."
    on_existing_dolfinx
else
    python=$(wheel_python) ||
        fail "Found no DOLFINx, and its wheel needs Linux on x86-64, glibc 2.34 and Python 3.12, or newer ones."
    echo "Building .venv on $python and the DOLFINx wheel"
    "$python" -m venv --clear .venv
    .venv/bin/python -m pip install --quiet -c constraints.txt -e ".[binary,$extras]" ||
        fail "The DOLFINx wheel did not install."
fi
.venv/bin/python -c 'import stwave_dolfinx' || fail "The package does not import in .venv."
.venv/bin/python -c 'import stwave_dolfinx, slepc4py' 2>/dev/null ||
    echo "modes needs slepc4py: install it from where your petsc4py came." >&2
command -v "${CC:-cc}" >/dev/null || command -v gcc >/dev/null ||
    echo "DOLFINx compiles forms at run time: install a C compiler and Python's headers." >&2
gmsh_libraries
