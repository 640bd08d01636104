#!/usr/bin/env bash
# Builds Firedrake from conda-forge and PyPI in the folder $1, with no need of root. Called by ./run.
# $2 is micromamba, mamba or conda. It may be empty once the first stage is done.
set -euo pipefail
home=$1
conda=$2
scripts=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
source "$scripts/stages.sh"

if [ "$(uname -sm)" != "Linux x86_64" ]; then
  say "the packages from conda-forge are pinned for Linux on x86-64, and this is $(uname -sm)."
  exit 1
fi
if [[ $home == *[[:space:]]* ]]; then
  say "conda's compilers cannot work in $home. Set XDG_CACHE_HOME to a folder with no space in its path."
  exit 1
fi

begin
if ! cmp -s "$scripts/conda.txt" "$home/done/libraries"; then
  [ -n "$conda" ] || { say "$home is out of date, and micromamba, mamba or conda is no longer on the path." && exit 1; }
  rm -f "$home"/done/*  # what was compiled against other libraries is of no use
fi
cmp -s "$scripts/requirements.txt" "$home/done/requirements" && exit 0
# A cluster's modules, or another conda environment, would bring their own compilers, MPI and HDF5.
unset CC CXX FC CFLAGS CXXFLAGS FFLAGS CPPFLAGS LDFLAGS CPATH C_INCLUDE_PATH CPLUS_INCLUDE_PATH LIBRARY_PATH \
  LD_LIBRARY_PATH PKG_CONFIG_PATH CMAKE_ARGS CMAKE_PREFIX_PATH OPAL_PREFIX VIRTUAL_ENV "${!HDF5_@}"
export PETSC_DIR=$home/env PYTHONNOUSERSITE=1

if [ ! -e "$home/done/firedrake" ]; then
  say "building Firedrake 2026.10.0 in $home"
  say "this happens once, and takes about 3 minutes on two cores, and 3 GB. The log is $log"
fi

libraries() {
  rm -rf "$home/env"
  "$conda" create --yes --prefix "$home/env" --override-channels --channel conda-forge --file "$scripts/conda.txt"
  # PyOP2 knows a compiler by the first word of `mpicc --version`, and does not know conda's long names.
  sed -i 's/^compiler=.*/compiler=gcc/' "$home/env/share/openmpi/mpicc-wrapper-data.txt"
  sed -i --follow-symlinks 's/^compiler=.*/compiler=g++/' "$home/env/share/openmpi/mpicxx-wrapper-data.txt"
  # Probing libfabric adds a second to every start. Debian leaves this component out too.
  echo 'btl = ^ofi' >>"$home/env/etc/openmpi-mca-params.conf"
}

tools() { pinned setuptools wheel Cython pybind11 pkgconfig petsctools scikit-build-core rtree firedrake-rtree; }

firedrake() {
  # CheckpointFile needs h5py on PETSc's own HDF5. It is a thin wrapper, so -O0 costs nothing.
  CFLAGS="-O0 -g0" CC=mpicc HDF5_MPI=ON HDF5_DIR=$home/env compile --no-deps --no-binary h5py h5py &
  local h5py=$! status=0
  # --no-deps: without build isolation, one of Firedrake's dependencies finds no build backend.
  compile --no-deps libsupermesh && CC=mpicc CXX=mpicxx compile --no-deps firedrake || status=$?
  wait "$h5py"
  return "$status"
}

requirements() {
  # conda has supplied PETSc and ninja, and only PETSc's own build needs patchelf.
  grep -Ev '^(petsc|ninja|patchelf)==' "$scripts/requirements.txt" >"$home/requirements.txt"
  python -m pip install --requirement "$home/requirements.txt"
  python -c "import firedrake.adjoint"
}

[ -e "$home/done/libraries" ] || stage libraries 1/4 "PETSc, MPI and compilers, by ${conda##*/}" conda.txt
[ -e "$home/done/tools" ] || stage tools 2/4 "build tools"
[ -e "$home/done/firedrake" ] || stage firedrake 3/4 "Firedrake and h5py (2 minutes)"
stage requirements 4/4 "Python packages for plots, notebooks and tests"
say "ready"
