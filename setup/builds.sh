# Which build of the environment to use, and how to enter it. `./run` and install.sh read this.
#
# A build is a folder with the environment in `venv`, and a stamp in `done` for each finished step.
# It is named by what was compiled for it, so a change to any other package needs no new one.

setup=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
lock=$setup/requirements.lock
# Not under XDG_CACHE_HOME, which Firedrake changes for the processes that it starts.
builds=${SGLIB_HOME:-$HOME/.cache/sglib}

say() { printf 'sglib: %s\n' "$*" >&2; }

compiled_packages() {
    grep -E '^(firedrake|firedrake-rtree|h5py|libsupermesh|mpi4py|numpy|petsc|petsc4py)==' "$lock"
}

build_of() {
    local key
    key=$({
        compiled_packages
        uname -m
        if [ "$1" = conda ]; then
            grep -E '^ +- ' "$setup/../environment.yml"
        else  # it links against the system's Python and MPI, so a new release needs a new build
            cat "$setup/apt.txt"
            grep -E '^(ID|VERSION_ID)=' /etc/os-release || true
        fi
    } | sha256sum)
    realpath -m "$builds/$1-${key:0:12}"
}

# A stamp is a copy of the lock that its step was done with.
has_todays_packages() {
    [ -e "$1/done/packages" ] && [ "$(<"$1/done/packages")" = "$(<"$lock")" ]
}

is_current() { [ -e "$1/done/check" ] && has_todays_packages "$1"; }

conda_tool() {
    local tool
    # A shell's set-up may leave only a function on the path, and the program in a variable.
    for tool in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        if type -P "$tool"; then return; fi
    done
    return 1
}

# The user's choice; or that of a finished build, or of one that has begun; or what the machine allows.
chosen_route() {
    local reached route
    case ${SGLIB_INSTALL:-} in
        conda | apt | "") ;;
        *)
            say "SGLIB_INSTALL must be conda or apt, not '$SGLIB_INSTALL'."
            exit 2
            ;;
    esac
    if [ -n "${SGLIB_INSTALL:-}" ]; then
        echo "$SGLIB_INSTALL"
        return
    fi
    # A route's first step has the route's name.
    for reached in conda:check apt:check conda:conda apt:apt; do
        route=${reached%:*}
        if [ -e "$(build_of "$route")/done/${reached#*:}" ]; then
            echo "$route"
            return
        fi
    done
    if [ "$(uname -m)" = x86_64 ] && conda_tool >/dev/null; then
        echo conda
    elif type -P apt-get >/dev/null; then
        echo apt
    else
        echo conda  # which says what is missing
    fi
}

# Make the environment in the folder $1 this shell's.
enter() {
    local name value
    while IFS='=' read -r name value; do
        if [[ $name == [A-Z]* ]]; then export "$name=${!name:-$value}"; fi
    done <"$setup/variables.txt"
    if [ "$EUID" -eq 0 ]; then
        export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    fi
    unset PETSC_DIR PETSC_ARCH PYTHONHOME  # they would point at another installation
    export PYTHONNOUSERSITE=1
    export VIRTUAL_ENV=$1
    export PATH=$1/bin:$PATH
}
