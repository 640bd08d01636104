# What the two builds share. Each sources this file, with $home set to its folder.
# A finished stage leaves a stamp in $home/done, so an interrupted build resumes.
log=$home/build.log
exec 4>&2

say() { echo "dcocp: $*" >&2; }

# Wait for any other build in this folder, and keep the caller's settings out of this one.
begin() {
  mkdir -p "$home/done"
  exec 9>"$home/lock"
  if ! flock -n 9; then
    say "waiting for another copy that is building $home"
    flock 9
  fi
  # An environment whose Python has gone, after a system upgrade say, cannot be resumed.
  [ -x "$home/env/bin/python" ] || rm -rf "$home/env" "$home"/done/*

  # Under mpiexec, the MPI programs that the build runs must not join the caller's job.
  unset "${!OMPI_@}" "${!PMIX_@}" "${!PMI_@}" PYTHONPATH PETSC_DIR PETSC_ARCH
  export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1
  export PATH=$home/env/bin:$PATH
}

pinned() { python -m pip install --constraint "$scripts/requirements.txt" "$@"; }
# The wheel cache is off: a cached wheel would be linked to another environment's PETSc.
compile() { pinned --no-build-isolation --no-cache-dir "$@"; }

# stage FUNCTION "2/6" DESCRIPTION [PINS]: run the function into the log. Its stamp is a copy of the pins.
stage() {
  say "[$2] $3"
  trap '{ tail -n 25 "$log"; say "this stage did not finish; the next run resumes from it. See $log"; } >&4 2>&4' EXIT
  "$1" >>"$log" 2>&1 </dev/null
  trap - EXIT
  cp "$scripts/${4:-requirements.txt}" "$home/done/$1"
}
