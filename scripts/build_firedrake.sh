#!/usr/bin/env bash
# Builds Firedrake from Debian's packages and PyPI in the folder $1. Called by ./run.
# Each finished stage leaves a stamp, so an interrupted build resumes.
set -euo pipefail
home=$1
scripts=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
log=$home/build.log
packages=(build-essential gfortran cmake pkg-config git python3-dev python3-venv zlib1g-dev libopenmpi-dev
  openmpi-bin libopenblas-dev libhdf5-mpi-dev libmumps-ptscotch-dev libscalapack-openmpi-dev libptscotch-dev
  libmetis-dev libsuitesparse-dev)

say() { echo "dcocp: $*" >&2; }

if ! command -v apt-get >/dev/null; then
  say "Firedrake 2026.10 was not found, and without apt it cannot be built for you."
  say "Follow https://www.firedrakeproject.org/install.html, activate that environment and try again."
  exit 1
fi

mkdir -p "$home/done"
exec 9>"$home/lock"
if ! flock -n 9; then
  say "waiting for another copy that is building $home"
  flock 9
fi
# A venv whose Python has gone, after a system upgrade say, cannot be resumed.
[ -x "$home/env/bin/python" ] || rm -rf "$home/env" "$home"/done/*
cmp -s "$scripts/requirements.txt" "$home/done/requirements" && exit 0

# Under mpiexec, the MPI programs that the build runs must not join the caller's job.
unset "${!OMPI_@}" "${!PMIX_@}" "${!PMI_@}" PYTHONPATH PETSC_DIR PETSC_ARCH
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1
export VIRTUAL_ENV=$home/env PATH=$home/env/bin:$PATH

missing=()
for package in "${packages[@]}"; do
  [ "$(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
sudo=()
[ "$(id -u)" = 0 ] || sudo=(sudo)

if [ ! -e "$home/done/firedrake" ]; then
  say "building Firedrake 2026.10.0 and PETSc 3.26.0 in $home"
  say "this happens once, and takes about 13 minutes on two cores, and 2 GB beside the system packages. The log is $log"
fi

pinned() { python -m pip install --constraint "$scripts/requirements.txt" "$@"; }
# The wheel cache is off: a cached wheel would be linked to another environment's PETSc.
compile() { pinned --no-build-isolation --no-cache-dir "$@"; }

system() {
  "${sudo[@]}" apt-get update
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}

tools() {
  /usr/bin/python3 -m venv --clear "$home/env"
  # PETSc's wheel needs patchelf, and says so only after the whole compile.
  pinned -U pip setuptools wheel patchelf numpy Cython pybind11 pkgconfig petsctools scikit-build-core ninja \
    rtree firedrake-rtree mpi4py
}

petsc() {
  local hdf5
  hdf5=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
  # No hypre: PETSc 3.26 does not compile against Debian 12's. Configure misreads "-la -lb", hence the brackets.
  PETSC_CONFIGURE_OPTIONS="--with-fortran-bindings=0 --with-x=0 --with-cudac=0
    --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-make-np=$(nproc)
    --with-blaslapack-lib=-lopenblas --with-zlib --with-metis --with-mumps --with-scalapack-lib=-lscalapack-openmpi
    --with-hdf5-include=/usr/include/hdf5/openmpi --with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]
    --with-ptscotch-include=/usr/include/scotch
    --with-ptscotch-lib=[libptesmumps.so,libptscotch.so,libptscotcherr.so,libesmumps.so,libscotch.so,libscotcherr.so]
    --with-suitesparse-include=/usr/include/suitesparse
    --with-suitesparse-lib=[libspqr.so,libumfpack.so,libklu.so,libcholmod.so,libbtf.so,libccolamd.so,libcolamd.so,libcamd.so,libamd.so,libsuitesparseconfig.so]" \
    compile petsc
}

bindings() {
  # Both are thin wrappers, and -O0 saves 7 minutes. CheckpointFile needs h5py on the MPI build of HDF5.
  CFLAGS="-O0 -g0" compile petsc4py
  CFLAGS="-O0 -g0" CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi compile --no-binary h5py h5py
}

firedrake() {
  compile libsupermesh
  # --no-deps: without build isolation, one of its dependencies finds no build backend.
  CC=mpicc CXX=mpicxx compile --no-deps firedrake
}

requirements() {
  python -m pip install --requirement "$scripts/requirements.txt"
  python -c "import firedrake.adjoint"
}

stage() {
  say "[$2/6] $3"
  if [ "$1" = system ] && [ ${#sudo[@]} -gt 0 ]; then sudo -v; fi
  trap '{ tail -n 25 "$log"; say "this stage did not finish; the next run resumes from it. See $log"; } >&4 2>&4' EXIT
  "$1" >>"$log" 2>&1 </dev/null
  trap - EXIT
  cp "$scripts/requirements.txt" "$home/done/$1"
}
exec 4>&2

[ ${#missing[@]} = 0 ] || stage system 1 "system packages${sudo:+, with sudo}: ${missing[*]}"
[ -e "$home/done/tools" ] || stage tools 2 "a virtual environment and build tools"
[ -e "$home/done/petsc" ] || stage petsc 3 "PETSc (7 minutes)"
[ -e "$home/done/bindings" ] || stage bindings 4 "petsc4py and h5py (2 minutes)"
[ -e "$home/done/firedrake" ] || stage firedrake 5 "Firedrake (1 minute)"
stage requirements 6 "Python packages for plots, notebooks and tests"
say "ready"
