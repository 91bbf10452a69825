#!/usr/bin/env bash
# Build the locked environment in the folder $1. `./run` calls this.
# A finished step leaves a stamp in $1/done, so an interrupted install continues where it stopped.
set -euo pipefail

prefix=$1
here=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
lock=$here/requirements.lock
log=$prefix/install.log
export PATH=$prefix/venv/bin:$PATH PIP_DISABLE_PIP_VERSION_CHECK=1
unset PYTHONPATH

say() { printf 'sglib: %s\n' "$*"; }

missing_packages() {
    while read -r package; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            printf '%s ' "$package"
    done <"$here/apt.txt"
}

# Ask for sudo's password now, since a step's output goes to the log.
obtain_root() {
    if ! command -v apt-get >/dev/null; then
        say "./run installs on Debian 12 and 13. Elsewhere, see docs/install.md."
        exit 1
    fi
    as_root=()
    packages=$(missing_packages)
    if [ -z "$packages" ] || [ "$(id -u)" -eq 0 ]; then return; fi
    if command -v sudo >/dev/null && sudo -v; then
        as_root=(sudo)
    else
        say "system packages are missing. Have an administrator run this, then try again:"
        echo "  apt-get update && apt-get install --no-install-recommends $packages"
        exit 1
    fi
}

# Isolated builds would recompile mpi4py, and pip's cache holds wheels linked to other folders.
compile() {
    pip install -c "$lock" --no-build-isolation --no-deps --no-cache-dir "$@"
}

compile_against_petsc() {
    PETSC_DIR=$(python -m petsc --prefix) CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0" compile "$@"
}

step_apt() {
    [ -n "$packages" ] || return 0
    local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive)
    "${apt[@]}" dpkg --configure -a  # finish whatever an interruption left half done
    "${apt[@]}" apt-get update
    # shellcheck disable=SC2086
    "${apt[@]}" apt-get install -y --no-install-recommends $packages
}

step_tools() {
    /usr/bin/python3 -m venv --clear "$prefix/venv"
    pip install -c "$lock" -U pip setuptools wheel patchelf Cython numpy mpi4py pkgconfig \
        pybind11 petsctools firedrake-rtree rtree scikit-build-core
}

step_petsc() {
    local hdf5 scotch=libptesmumps.so,libptscotch.so,libptscotcherr.so
    hdf5=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
    local options=(
        --with-fortran-bindings=0 --with-x=0 COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2
        --with-hdf5-include=/usr/include/hdf5/openmpi
        "--with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]"
        --with-mumps=1 --with-scalapack-lib=-lscalapack-openmpi
        --with-ptscotch-include=/usr/include/scotch
        "--with-ptscotch-lib=[$scotch,libesmumps.so,libscotch.so,libscotcherr.so]"
        --with-metis=1 --with-suitesparse=1 --with-zlib=1
    )
    PETSC_CONFIGURE_OPTIONS="${options[*]}" compile petsc
}

step_bindings() {
    compile_against_petsc petsc4py &
    CC=mpicc HDF5_MPI=ON compile_against_petsc --no-binary h5py h5py
    compile_against_petsc libsupermesh
    wait $!
}

step_firedrake() {
    CC=mpicc CXX=mpicxx compile_against_petsc firedrake
}

step_packages() {
    pip install --no-deps -r "$lock"
    # sglib itself is not installed: ./run puts the calling checkout on PYTHONPATH.
    printf '#!/usr/bin/env python\nfrom sglib.cli import main\n\nraise SystemExit(main())\n' \
        >"$prefix/venv/bin/sglib"
    chmod +x "$prefix/venv/bin/sglib"
}

step_check() {
    python -c 'import firedrake as fd; assert fd.assemble(1 * fd.dx(fd.UnitSquareMesh(1, 1))) > 0'
}

steps=(
    "apt:system packages"
    "tools:Python build tools"
    "petsc:PETSc (the longest step)"
    "bindings:petsc4py, h5py and libsupermesh"
    "firedrake:Firedrake"
    "packages:Python packages"
    "check:a first Firedrake form"
)

# Run step $1, labelled $2, with its output in the log and a heartbeat on the terminal.
run_step() {
    local started=$SECONDS status=0
    say "$2"
    printf '\n==== %s\n' "$2" >>"$log"
    set -m  # a process group of its own, so that an interruption stops the compilers too
    (cd "$prefix" && "step_$1") >>"$log" 2>&1 </dev/null &
    job=$!
    set +m
    local next=60
    while kill -0 "$job" 2>/dev/null; do
        sleep 0.5
        if ((SECONDS - started >= next)); then
            say "      still working, $((next / 60)) min"
            next=$((next + 60))
        fi
    done
    wait "$job" || status=$?
    if [ "$status" -ne 0 ]; then
        kill -- "-$job" 2>/dev/null || true
        tail -n 20 "$log"
        say "step '$1' failed. The full log is $log. Run the command again to continue."
        exit 1
    fi
    touch "$prefix/done/$1"
}

mkdir -p "$prefix/done"
exec 9>"$prefix/lock"
flock -n 9 || { say "waiting for another install into $prefix"; flock 9; }
[ ! -e "$prefix/done/check" ] || exit 0
job=
trap '[ -z "$job" ] || kill -- "-$job" 2>/dev/null
      say "interrupted. Run the command again to continue."; exit 130' INT TERM HUP

say "building the environment in $prefix. This happens once; the log is install.log there."
[ -e "$prefix/done/apt" ] || obtain_root
for i in "${!steps[@]}"; do
    name=${steps[i]%%:*}
    [ -e "$prefix/done/$name" ] || run_step "$name" "[$((i + 1))/${#steps[@]}] ${steps[i]#*:}"
done
say "ready after $((SECONDS / 60)) min $((SECONDS % 60)) s"
