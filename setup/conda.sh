# The conda route: environment.yml has the compilers, MPI and PETSc, so it needs nothing of the system.

steps=(
    "conda:compilers, MPI and PETSc, from conda-forge"
    "tools:Python build tools"
    "compiled:h5py, libsupermesh and Firedrake"
)

# These would point at the compilers or the libraries of another environment.
unset CC CXX FC CPP CFLAGS CXXFLAGS FFLAGS CPPFLAGS LDFLAGS CMAKE_ARGS CMAKE_PREFIX_PATH

check_the_machine() {
    if [ "$(uname -m)" != x86_64 ]; then
        say "the conda route is for x86-64 Linux. For other machines, see docs/install.md."
        exit 1
    fi
    if ! conda_tool >/dev/null; then
        say "found no micromamba, mamba or conda to build the environment with."
        explain_conda
        exit 1
    fi
    if [[ $environment == *" "* && $(conda_tool) != *micromamba ]]; then
        say "conda cannot install Open MPI under a path with a space: set SGLIB_HOME to another."
        exit 1
    fi
}

step_conda() {
    local packages
    mapfile -t packages < <(grep -oP '^ +- \K\S+=\S+' "$setup/../environment.yml")
    rm -rf "$environment"  # what an interruption left. The tool keeps what it has downloaded
    # `env create` would ask Anaconda's channels too, and before conda 23.7 it has no --yes.
    "$(conda_tool)" create --yes --prefix "$environment" --override-channels --channel conda-forge \
        "${packages[@]}"
}

step_tools() { install_build_tools; }

petsc_folder() { echo "$environment"; }

# conda-forge's parallel h5py and its PETSc want different versions of HDF5, so h5py is built here.
# Its time goes into HDF5, so its own code needs no optimising.
step_compiled() {
    CC=mpicc HDF5_MPI=ON HDF5_DIR=$environment CFLAGS="-O0 -g0" compile --no-binary h5py h5py &
    compile_against_petsc libsupermesh
    step_firedrake
    wait $!
}

# To pip, petsc is the source of the library that conda has installed.
packages_for_pip() { grep -vE '^(petsc|pip)==' "$lock"; }
