#!/usr/bin/env bash
# Builds Firedrake from Debian's packages and PyPI in the folder $1. Called by ./run.
set -euo pipefail
home=$1
scripts=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
source "$scripts/stages.sh"
packages=(build-essential gfortran cmake pkg-config git python3-dev python3-venv zlib1g-dev libopenmpi-dev
  openmpi-bin libopenblas-dev libhdf5-mpi-dev libmumps-ptscotch-dev libscalapack-openmpi-dev libptscotch-dev
  libmetis-dev libsuitesparse-dev)

if ! command -v apt-get >/dev/null; then
  say "Firedrake 2026.10 was not found, and there is no apt to build it with."
  say "On Linux for x86-64, micromamba, mamba or conda can build it: put one on the path and try again."
  say "Or follow https://www.firedrakeproject.org/install.html, activate that environment and try again."
  exit 1
fi

begin
cmp -s "$scripts/requirements.txt" "$home/done/requirements" && exit 0
export VIRTUAL_ENV=$home/env

missing=()
for package in "${packages[@]}"; do
  [ "$(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
sudo=()
[ "$(id -u)" = 0 ] || sudo=(sudo)
if [ ${#missing[@]} -gt 0 ] && [ ${#sudo[@]} -gt 0 ] && ! command -v sudo >/dev/null; then
  say "building Firedrake with apt needs root or sudo, to install ${missing[*]}"
  say "Have those installed, or put micromamba, mamba or conda on the path: they need no root. Then try again."
  exit 1
fi

if [ ! -e "$home/done/firedrake" ]; then
  say "building Firedrake 2026.10.0 and PETSc 3.26.0 in $home"
  say "this happens once, and takes about 15 minutes on two cores, and 2 GB beside the system packages. The log is $log"
fi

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
  local hdf5 cores
  hdf5=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
  cores=$(env -u OMP_NUM_THREADS nproc)  # nproc would report that setting
  # No hypre: PETSc 3.26 does not compile against Debian 12's. Configure misreads "-la -lb", hence the brackets.
  PETSC_CONFIGURE_OPTIONS="--with-fortran-bindings=0 --with-x=0 --with-cudac=0
    --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-make-np=$cores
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

if [ ${#missing[@]} -gt 0 ]; then
  # The password is asked for here, since a stage has no terminal.
  [ ${#sudo[@]} = 0 ] || { say "sudo is needed, to install ${missing[*]}" && sudo -v; }
  stage system 1/6 "system packages: ${missing[*]}"
fi
[ -e "$home/done/tools" ] || stage tools 2/6 "a virtual environment and build tools"
[ -e "$home/done/petsc" ] || stage petsc 3/6 "PETSc (7 minutes)"
[ -e "$home/done/bindings" ] || stage bindings 4/6 "petsc4py and h5py (2 minutes)"
[ -e "$home/done/firedrake" ] || stage firedrake 5/6 "Firedrake (1 minute)"
stage requirements 6/6 "Python packages for plots, notebooks and tests"
say "ready"
