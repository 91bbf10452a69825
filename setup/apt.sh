# The Debian route: the system's compilers, MPI and solvers, and a PETSc that is built against them.

steps=(
    "apt:system packages"
    "tools:Python build tools"
    "petsc:PETSc (the longest step)"
    "bindings:petsc4py, h5py and libsupermesh"
    "firedrake:Firedrake"
)

missing_packages() {
    while read -r package; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            printf '%s ' "$package"
    done <"$setup/apt.txt"
}

# Ask for sudo's password now, since a step's output goes to the log.
check_the_machine() {
    if ! type -P apt-get >/dev/null; then
        say "the apt route is for Debian 12 and 13, and this machine has no apt-get."
        explain_conda
        exit 1
    fi
    as_root=()
    packages=$(missing_packages)
    if [ -z "$packages" ] || [ "$(id -u)" -eq 0 ]; then return; fi
    if type -P sudo >/dev/null && sudo -v; then
        as_root=(sudo)
    else
        say "system packages are missing. Have an administrator run this, then try again:"
        echo "  apt-get update && apt-get install --no-install-recommends $packages"
        explain_conda
        exit 1
    fi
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
    /usr/bin/python3 -m venv --clear "$environment"
    install_build_tools pip patchelf numpy mpi4py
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

petsc_folder() { python -m petsc --prefix; }

step_bindings() {
    compile_against_petsc petsc4py &
    CC=mpicc HDF5_MPI=ON compile_against_petsc --no-binary h5py h5py
    compile_against_petsc libsupermesh
    wait $!
}

packages_for_pip() { cat "$lock"; }
