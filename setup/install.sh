#!/usr/bin/env bash
# Build the locked environment. An interrupted build continues at the step where it stopped.
#
#     setup/install.sh                 finish the active conda environment, made from environment.yml
#     setup/install.sh ROUTE FOLDER    make a whole build by conda or by apt, as ./run does
set -euo pipefail
source "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/builds.sh"
checkout=$(dirname "$setup")

explain_conda() {
    say "with micromamba, mamba or conda on the path, ./run needs no root. To get one, see"
    echo "  https://conda-forge.org/download/ or https://mamba.readthedocs.io"
}

install_build_tools() {
    pip install -c "$lock" -U setuptools wheel Cython pkgconfig pybind11 petsctools \
        firedrake-rtree rtree scikit-build-core "$@"
}

# Isolated builds would recompile mpi4py, and pip's cache holds wheels linked to other folders.
compile() {
    pip install -c "$lock" --no-build-isolation --no-deps --no-cache-dir "$@"
}

compile_against_petsc() {
    PETSC_DIR=$(petsc_folder) CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0" compile "$@"
}

step_firedrake() {
    CC=mpicc CXX=mpicxx compile_against_petsc firedrake
}

step_packages() {
    packages_for_pip >packages.txt
    pip install --no-deps -r packages.txt
    # sglib itself is not installed: ./run puts the calling checkout on PYTHONPATH.
    printf '#!/usr/bin/env python\nfrom sglib.cli import main\n\nraise SystemExit(main())\n' \
        >"$environment/bin/sglib"
    chmod +x "$environment/bin/sglib"
}

# In an environment that is made by hand, a .pth file does the work of ./run.
step_link() {
    python - "$checkout" <<'PYTHON'
import sys
import sysconfig
from pathlib import Path

checkout = sys.argv[1]
activate = f"import runpy; runpy.run_path({checkout + '/setup/activate.py'!r})"
Path(sysconfig.get_path("purelib"), "sglib.pth").write_text(f"{checkout}\n{activate}\n")
PYTHON
}

step_headers() { python "$setup/precompile.py"; }

step_check() {
    PYTHONPATH=$checkout python -m sglib check
}

# Run step $1, labelled $2, with its output in the log and a heartbeat on the terminal.
run_step() {
    local started=$SECONDS status=0
    say "$2"
    printf '\n==== %s\n' "$2" >>"$log"
    set -m  # a process group of its own, so that an interruption stops the compilers too
    (cd "$build" && "step_$1") >>"$log" 2>&1 </dev/null &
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
    printf '==== %s s\n' $((SECONDS - started)) >>"$log"
    cp "$lock" "$build/done/$1"
}

last_steps=("packages:Python packages" "headers:precompiled headers")
if [ $# -eq 2 ]; then
    route=$1
    build=$2
    environment=$build/venv
elif [ $# -eq 0 ] && compgen -G "${CONDA_PREFIX:-}/conda-meta/petsc4py-*" >/dev/null; then
    route=conda
    build=$CONDA_PREFIX/share/sglib
    environment=$CONDA_PREFIX
    mkdir -p "$build/done"
    touch "$build/done/conda"
    rm -f "$build/done/link" "$build/done/check"  # the checkout may have moved
    rm -f "$environment"/lib/python*/site-packages/sglib.pth
    last_steps+=("link:this checkout's sglib")
else
    say "first make a conda environment from environment.yml, and activate it. Or use ./run."
    exit 2
fi
source "$setup/$route.sh"
steps+=("${last_steps[@]}" "check:sglib check")
log=$build/install.log

[ -e "$build/done/$route" ] || check_the_machine
mkdir -p "$build/done"
exec 9>"$build/lock"
if ! flock -n 9; then
    say "waiting for another install into $build"
    flock 9 || true  # some clusters' file systems have no locks
fi
if is_current "$build"; then exit 0; fi
has_todays_packages "$build" || rm -f "$build/done/packages" "$build/done/check"

enter "$environment"
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_USER=0
unset PYTHONPATH
job=
trap '[ -z "$job" ] || kill -- "-$job" 2>/dev/null
      say "interrupted. Run the command again to continue."; exit 130' INT TERM HUP

say "building the environment in $build, by $route. This happens once; the log is install.log there."
for i in "${!steps[@]}"; do
    name=${steps[i]%%:*}
    [ -e "$build/done/$name" ] || run_step "$name" "[$((i + 1))/${#steps[@]}] ${steps[i]#*:}"
done
say "ready after $((SECONDS / 60)) min $((SECONDS % 60)) s"
